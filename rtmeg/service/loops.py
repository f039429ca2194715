"""Switch the block path to its compiled loops."""

import gc
import logging
import os
import sys

from rtmeg.methods.twins import TWINS

log = logging.getLogger(__name__)
MOST_CHANNELS = 600
"""With more, the arithmetic outweighs NumPy's calls, and the memory is better spent."""


def load_loops(channels: int) -> None:
    """The first start after an installation compiles them. Without them, NumPy does the same."""
    if TWINS or channels > MOST_CHANNELS or os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return
    if sys.modules.get("numba") is None:
        sys.modules.pop("numba", None)  # the command line has hidden it from MNE
    try:
        from rtmeg.methods.compiled import LOOPS, warm_up

        warm_up()
        TWINS.update(LOOPS)
        gc.freeze()  # or each full collection would go through Numba's many objects
    except Exception as error:  # noqa: BLE001 - such as no folder for the cache, or a broken file
        log.warning(
            "blocks take a little longer, as Numba failed (%s). Set NUMBA_CACHE_DIR to an empty "
            "folder that rtmeg may write to.",
            error,
        )
