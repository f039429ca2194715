"""`rtmeg clean`: DSSP from past and future, and all that goes with it."""
