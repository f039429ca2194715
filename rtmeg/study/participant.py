"""The newest frame of the participant's display, and the pages that wait for it."""

import contextlib
from collections.abc import Callable, Iterator

from rtmeg.study.frames import Frame


class FrameBoard:
    """The block path leaves a frame here and wakes the pages. A slow page skips frames."""

    def __init__(self) -> None:
        self.frame = Frame("idle")
        self.closed = False
        self._wakers: tuple[Callable[[], object], ...] = ()

    @property
    def pages(self) -> int:
        return len(self._wakers)

    def show(self, frame: Frame) -> None:
        self.frame = frame
        for wake in self._wakers:
            with contextlib.suppress(RuntimeError):  # its event loop has ended
                wake()

    @contextlib.contextmanager
    def watching(self, wake: Callable[[], object]) -> Iterator[None]:
        """Only one thread may call this."""
        self._wakers = (*self._wakers, wake)
        try:
            yield
        finally:
            self._wakers = tuple(each for each in self._wakers if each is not wake)

    def close(self) -> None:
        self.closed = True
        self.show(self.frame)
