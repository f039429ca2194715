"""Refits in a process of their own, which does not share the block path's interpreter lock."""
