"""The drivers that work through a recording."""
