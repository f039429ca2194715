"""Every warning of a run over a recording, with the times at which it held."""

import re
from collections.abc import Iterable, Sequence

from rtmeg.errors import listing
from rtmeg.quality.stuck import stall_warning

MOST_TIMES = 4


class WarningLog:
    """Texts that differ only in figures or strongest sensors are one, with the latest text."""

    def __init__(self) -> None:
        self._texts: dict[str, str] = {}
        self._spans: dict[str, list[list[float]]] = {}
        self._holding: set[str] = set()
        self._time = 0.0
        self._stalled: dict[str, None] = {}

    def note(self, time: float, warnings: Iterable[str], stalled: Sequence[str] = ()) -> None:
        """These have held since the last call, up to `time`.

        All channels that were ever `stalled` share one warning, as they change with each block.
        """
        present = stall_warning(list(stalled))
        now = {_kind(text): text for text in warnings if text != present}
        self._stalled |= dict.fromkeys(stalled)
        if stalled and (text := stall_warning(list(self._stalled))):
            now["stall"] = text
        for kind in now:
            if kind not in self._holding:
                self._spans.setdefault(kind, []).append([self._time, time])
            self._spans[kind][-1][1] = time
        self._texts |= now
        self._holding, self._time = set(now), time

    def texts(self) -> list[str]:
        """One that has held throughout has no times."""
        return [
            text if spans == [[0, self._time]] else f"From {_times(spans)}: {text}"
            for text, spans in zip(self._texts.values(), self._spans.values(), strict=True)
        ]


def _kind(text: str) -> str:
    """A figure stands between blanks or before a unit, where a name's digits do not."""
    return re.sub(r"(?<= )-?\d+(\.\d+)?(?= (?!was |is )|%)|\(strongest at .*?\)", "", text)


def _times(spans: list[list[float]]) -> str:
    return listing([f"{start:.1f} to {stop:.1f} s" for start, stop in spans], MOST_TIMES)
