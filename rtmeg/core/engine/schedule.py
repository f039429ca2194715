"""When to refit, counted in seconds of input."""

from rtmeg.core.window import FIRST_FIT_S

URGENT_BURST = 6.0
URGENT_PER_S = 3.0
"""Urgent refits that may come at once, and for each second: enough for the parts of one burst,
and few enough to leave the worker idle most of the time under interference that keeps changing."""
FOLLOW_S = 0.2
"""Operators follow a moving head at most this often."""


class Schedule:
    """Periodic refits, closer together after a start or an onset, and rationed urgent ones."""

    def __init__(self) -> None:
        self._step = FIRST_FIT_S
        self._last = 0.0
        self._tokens = URGENT_BURST
        self._followed = 0.0
        self._calm_since = 0.0

    def periodic(self, now: float, interval: float) -> bool:
        return now - self._last >= min(self._step, interval) - 1e-9

    def may_hurry(self, now: float) -> bool:
        return self._tokens + URGENT_PER_S * (now - self._last) >= 1

    def started(self, now: float, urgent: bool) -> None:
        self._tokens = min(URGENT_BURST, self._tokens + URGENT_PER_S * (now - self._last)) - urgent
        self._step = FIRST_FIT_S if urgent else min(2 * self._step, 1e6)
        self._last = self._followed = now

    def disturbed(self, now: float) -> None:
        self._calm_since = now

    def patience_s(self, now: float) -> float:
        """The age up to which a fit may stay: half the time of calm before it was made."""
        return (now - self._calm_since) / 3

    def may_follow(self, now: float) -> bool:
        """If so, it counts as done."""
        if due := now - self._followed >= FOLLOW_S - 1e-9:
            self._followed = now
        return due

    def restart(self) -> None:
        self._step, self._calm_since = FIRST_FIT_S, self._last
