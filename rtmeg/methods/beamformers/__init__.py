"""Time courses of regions: the streams `lcmv` and `nulling`."""
