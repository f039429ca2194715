"""Projectors that remove known fields: the streams `ssp` and `hfc`."""
