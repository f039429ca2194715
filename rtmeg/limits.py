"""Limits beyond which rtmeg refuses or warns at once. All lie above real use."""

CHANNELS = 2048
SFREQ_HZ = 50_000
VALUES_PER_S = 25_000_000
"""Of a live input, whose queues are sized by it: 1024 channels at 24 kHz."""
STREAMS = 32
REGIONS = 64
WINDOW_S = 600
CONNECTED_CHANNELS = 32
FORMULAS, FORMULA_LENGTH = 128, 2000
"""The channels of one `formula` stream, and the characters of each."""
REQUEST_BYTES = 256 * 1024
TEXT_FILE_BYTES = 4 * 1024 * 1024
STALL_S = 1.5
"""Some scanners send one block a second. A longer silence or backlog is a fault."""
ABSURD = 1e-2
"""A sample in T or T/m: far beyond the Earth's field, and beyond what any MEG sensor reports."""
LARGEST = 1e38
"""Any value of any stream. Single precision, in which streams are sent, ends just above it."""
