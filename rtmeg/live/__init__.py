"""The running service: acquisition, the block loop and the refit worker."""
