"""Dual signal subspace projection, and the parts that let it run live."""
