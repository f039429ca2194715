"""The threads of the live service: acquisition, the block path and the refit worker."""
