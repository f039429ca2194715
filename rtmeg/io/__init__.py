"""LSL in and out, the ZeroMQ publisher and recordings."""
