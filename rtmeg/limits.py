"""Limits beyond which rtmeg refuses at once. All lie above real use."""

CHANNELS = 2048
SFREQ_HZ = 50_000
STREAMS = 32
REGIONS = 64
WINDOW_S = 600
CONNECTED_CHANNELS = 32
REQUEST_BYTES = 256 * 1024
TEXT_FILE_BYTES = 4 * 1024 * 1024
