"""Real-time MEG: interference suppression and source estimates from LSL to ZeroMQ.

The public API is `RtmegError` and the names in `__all__` of `rtmeg.client`, `rtmeg.offline` and
`rtmeg.stage`. Every other module is internal.
"""

from rtmeg.errors import RtmegError

__version__ = "0.1.0"
__all__ = ["RtmegError", "__version__"]
