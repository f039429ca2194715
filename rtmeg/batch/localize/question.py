"""What a user asks `localize` to find."""

import math
from dataclasses import dataclass, field

from rtmeg.errors import RtmegError
from rtmeg.files.events import Choice


@dataclass(frozen=True)
class Question:
    band_hz: tuple[float, float] | None = None
    contrast: tuple[str, str] | None = None
    evoked: tuple[str, ...] = ()
    window_s: tuple[float, float] | None = None
    side: str | None = None
    trigger: Choice = field(default_factory=Choice)

    def __post_init__(self) -> None:
        if bool(self.band_hz) == bool(self.evoked) or (self.contrast and not self.band_hz):
            raise RtmegError(
                "say what to find: --band LOW HIGH for a rhythm, perhaps with --contrast A B, or "
                "else --evoked NAME with --window START STOP."
            )
        if self.band_hz and not 0 < self.band_hz[0] < self.band_hz[1] < math.inf:
            raise RtmegError("--band takes the lower edge and then the upper one, in Hz.")
        if self.window_s and not -60 <= self.window_s[0] < self.window_s[1] <= 600:
            raise RtmegError("--window takes a start and then a stop, in seconds.")
        if self.evoked and not (self.window_s and self.window_s[0] >= 0):
            raise RtmegError("--evoked needs a --window after the marker, such as 0.07 0.13.")
        if self.window_s and not (self.evoked or self.contrast):
            raise RtmegError("--window counts from markers. Name them with --contrast or --evoked.")
        if self.contrast and self.contrast[0].lower() == self.contrast[1].lower():
            raise RtmegError("--contrast names one condition twice. Name two.")
