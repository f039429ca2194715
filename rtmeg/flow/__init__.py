"""What travels from a source down the tree of streams: blocks, windows and linear maps."""
