"""The stream `minimum_norm`."""
