"""Blocks and their flags, the window, linear maps, the contract of a stage, and the engine."""
