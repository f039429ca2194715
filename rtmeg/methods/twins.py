"""The steps of the block path exist twice: in NumPy, and as loops in `compiled.py`.

On a block of ten samples NumPy spends more on its calls than on their arithmetic. The loops do
not, but Numba takes most of a second and 100 MB to load. So only the service loads them.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from rtmeg.arrays import Array

MOST_VALUES = 16_000
"""For blocks with more, NumPy's matrix products are the quicker."""
TWINS: dict[str, Callable[..., Any]] = {}
"""The loops that are in use, each under the name of the function that it stands in for."""

Step = TypeVar("Step", bound=Callable[..., Any])


def twinned(plain: Step) -> Step:
    """Marks a function of a block and further positional arguments, all of them C-contiguous."""
    name = plain.__name__

    @wraps(plain)
    def step(samples: Array, *rest: Any) -> Any:
        if (twin := TWINS.get(name)) and samples.ndim == 2 and samples.size <= MOST_VALUES:
            return twin(np.ascontiguousarray(samples, float), *rest)
        return plain(samples, *rest)

    return cast(Step, step)
