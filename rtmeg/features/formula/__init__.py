"""The stream `formula`, and its parser."""
