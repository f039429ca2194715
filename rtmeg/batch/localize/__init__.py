"""`rtmeg localize`: from a localiser recording to the place of a source."""
