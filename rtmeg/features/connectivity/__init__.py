"""The stream `connectivity`, and its measures."""
