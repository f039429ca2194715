"""The live service: its threads, and the HTTP endpoint."""
