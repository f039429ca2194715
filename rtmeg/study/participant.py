"""The newest frame of the participant's display, and the pages that wait for it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Literal

from rtmeg.study.frames import Frame

PageState = Literal["open", "silent", "closed"]
WARNINGS = {
    "silent": "The participant's page plays no tones, until its button is clicked. Click it.",
    "closed": "The participant's page has been closed or has lost its connection. Pause the run.",
}


class FrameBoard:
    """The block path leaves a frame here and wakes the pages. A slow page skips frames."""

    def __init__(self) -> None:
        self.frame = Frame("idle")
        self.closed = False
        self.sounding = 0
        """The pages that may play tones, which takes a click after each load."""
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
    def watching(self, wake: Callable[[], object], sounding: bool) -> Iterator[None]:
        """Only one thread may call this."""
        self.sounding += sounding
        self._wakers = (*self._wakers, wake)
        try:
            yield
        finally:
            self._wakers = tuple(each for each in self._wakers if each is not wake)
            self.sounding -= sounding

    def close(self) -> None:
        self.closed = True
        self.show(self.frame)


class PageWatch:
    """Tells when a run's participant has lost the page, or its tones."""

    def __init__(self, sound: bool) -> None:
        self.state: PageState | None = None
        """None until a page has been open in this run, as a lab may have its own display."""
        self._sound = sound

    def changed(self, board: FrameBoard) -> bool:
        state: PageState | None = "closed" if self.state else None
        if board.pages:
            state = "silent" if self._sound and not board.sounding else "open"
        before, self.state = self.state, state
        return state != before

    @property
    def warning(self) -> str | None:
        return WARNINGS.get(self.state or "open")
