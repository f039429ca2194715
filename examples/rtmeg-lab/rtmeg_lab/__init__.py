"""Two stream methods for rtmeg, as a lab would write them."""
