"""From the flags of successive blocks to annotations."""

from rtmeg.io.spool import Note


class FlagNotes:
    """One note for each stretch over which a flag was up."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._since: dict[str, int] = {}
        self._notes: list[Note] = []

    def change(self, sample: int, flags: frozenset[str]) -> None:
        """From `sample` on, these are the flags."""
        if not (flags or self._since):
            return
        for flag in self._since.keys() - flags:
            start = self._since.pop(flag)
            self._notes.append(Note(start / self._sfreq, (sample - start) / self._sfreq, flag))
        for flag in flags:
            self._since.setdefault(flag, sample)

    def finish(self, n_samples: int) -> list[Note]:
        self.change(n_samples, frozenset())
        return sorted(self._notes)
