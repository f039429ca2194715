"""Warnings from the service's threads."""

import logging
import re
import time

log = logging.getLogger(__name__)
SHOWN_S = 60.0
"""A fault that has passed is shown for this long, so that an operator still sees it."""


class Notes:
    """One text for each topic. Any thread may use it."""

    def __init__(self) -> None:
        self._notes: dict[str, tuple[str, float]] = {}

    def hold(self, topic: str, text: str | None) -> None:
        """Show `text` until another takes its place; None shows nothing."""
        self._notes[topic] = text or "", float("inf")

    def report(self, text: str, logged: bool = True) -> None:
        """Show a fault that has happened, in the place of the last of its kind."""
        topic, now = re.sub(r"\d+", "", text), time.monotonic()
        if logged and self._notes.get(topic, ("", -1))[1] < now:
            log.warning("%s", text)
        self._notes[topic] = f"At {time.strftime('%H:%M:%S')}: {text}", now + SHOWN_S

    def texts(self) -> list[str]:
        now = time.monotonic()
        return [text for text, until in list(self._notes.values()) if text and now < until]

    def held(self) -> list[str]:
        return [
            text for text, until in list(self._notes.values()) if text and until == float("inf")
        ]
