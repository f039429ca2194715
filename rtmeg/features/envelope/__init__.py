"""The stream `envelope`, and its filter."""
