"""Where blocks go: ZeroMQ, LSL outlets and the recorder."""
