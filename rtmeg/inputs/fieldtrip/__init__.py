"""The FieldTrip buffer: its protocol, and the headers that the scanners' bridges put in it."""
