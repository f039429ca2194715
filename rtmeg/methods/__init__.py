"""The mathematics: pure functions on arrays, one method a file.

Spatial methods work in whitened units, in which all channels have about the same noise.
Patterns and bases are (channels, k); samples are (samples, channels).
"""
