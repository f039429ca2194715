"""One page on a recording, for the person who reads it."""
