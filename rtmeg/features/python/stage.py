"""`python`: a lab's own function of the last seconds of a stream."""

import math
import weakref
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from rtmeg import limits
from rtmeg.arrays import Array
from rtmeg.config.base import Text, listed, locate, problem
from rtmeg.config.stream import Stream
from rtmeg.core.block import GAP, INVALID, Layout, SampleBlock, joined
from rtmeg.core.stage import Context, Method, Report
from rtmeg.core.temporal import TemporalStage, feature_layout
from rtmeg.errors import RtmegError
from rtmeg.features.python.process import Call, FunctionProcess

USUAL_SIZES = {"T": 1e-13, "T/m": 1e-11, "A*m": 1e-8, "V": 1e-5}
"""Of the noise on which a function is tried."""
MOST_VALUES = 20_000_000
"""In one window: a minute of 306 channels at 1 kHz."""


class PythonFunction(Stream):
    """A function of your own, called on the last seconds of a stream."""

    method: Literal["python"]
    function: str = Field(max_length=4096, json_schema_extra={"readOnly": True})
    """`FILE.py:NAME`. `NAME(window, sfreq)` gets an array (samples, channels), and returns one
    value for each output channel. Only the config file can set this key, and no request."""
    window_s: float = Field(1, ge=0.001, le=limits.WINDOW_S)
    """The length of that window."""
    step_s: float = Field(0.1, ge=0.005, le=limits.WINDOW_S)
    """The time between two calls. The stream holds each value until the next."""
    channels: Annotated[tuple[Text, ...], BeforeValidator(listed)] = Field(
        (), max_length=limits.CHANNELS
    )
    """Names for the values; default: the function is tried once on noise, to count them."""

    code_keys: ClassVar[tuple[str, ...]] = ("function",)

    def code_files(self) -> dict[str, Path]:
        return {"function": Path(self.function.rpartition(":")[0])}

    @field_validator("function")
    @classmethod
    def _located(cls, given: str, info: ValidationInfo) -> str:
        file, _, name = (part.strip() for part in given.rpartition(":"))
        if not (file.lower().endswith(".py") and name.isidentifier()):
            raise problem("", 'must name a file and a function in it, like "mine.py:swing".')
        return f"{locate(Path(file), info)}:{name}"

    @field_validator("channels")
    @classmethod
    def _distinct(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if len(set(names)) < len(names):
            raise problem("", "names one twice.")
        return names


class FunctionReport(Report):
    failed_steps: int
    """Of a `python` stream: those for which its function gave no usable value in time."""


class FunctionStage(TemporalStage):
    """Each sample gets the value of the last window that ended before it.

    Live, samples wait here until that value has come or its time is up. So an unflagged sample
    is the same as on a recording, and the other streams never wait.
    """

    def __init__(self, settings: PythonFunction, context: Context) -> None:
        source, (file, _, name) = context.source, settings.function.rpartition(":")
        self._window, self._step = (
            max(1, round(seconds * source.sfreq))
            for seconds in (settings.window_s, settings.step_s)
        )
        if self._window * len(source.channels) > MOST_VALUES:
            raise RtmegError("is too long for so many channels. Shorten it.", "window_s")
        super().__init__(context, 0, memory_s=(self._window + self._step) / source.sfreq)
        self._step_s, self._live = self._step / source.sfreq, context.live
        self._function = FunctionProcess(Path(file), name, source.sfreq, self._step_s, self._live)
        self._closing = weakref.finalize(self, self._function.close)  # also if it is never used
        self._function.load()
        self._recent: deque[Array] = deque()
        self._held: deque[tuple[SampleBlock, Call | None]] = deque()
        self._call: Call | None = None
        self._judged: Call | None = None
        self._recent_count = self._given = self._failed_steps = self._slow_steps = 0
        self._failure = self._slowness = self._advice = ""
        self._failing = False
        channels = settings.channels or self._channels_found(source, name)
        layout = feature_layout(source, channels, [""] * len(channels))
        delay_s = (self._window + self._step) / 2 / source.sfreq
        self.layout = replace(layout, delay_s=source.delay_s + delay_s)
        self._values = np.zeros(len(channels))

    def _channels_found(self, source: Layout, name: str) -> tuple[str, ...]:
        """By a trial on noise. If that fails, they are taken to be those of the input."""
        noise = np.random.default_rng(0).standard_normal((self._window, len(source.channels)))
        noise *= [USUAL_SIZES.get(unit, 1.0) for unit in source.units]
        window = abs(noise) if source.kind == "feature" else noise
        call = self._function.wait(self._function.submit([window], self._window, trial=True))
        count = math.prod(call.shape)
        if call.failure or count != max(call.shape, default=1) or not 0 < count <= limits.CHANNELS:
            cause = call.failure or f"the function returned the shape {call.shape}"
            self._failure = f"It failed in a trial on noise ({call.place}: {cause})."
        elif count == self._window > 2 and count != len(source.channels):
            self._advice = " It gives one value for each sample: the window is (samples, channels)."
        elif count != len(source.channels):
            return (name,) if count == 1 else tuple(f"{name}{n + 1}" for n in range(count))
        return source.channels

    def transform(self, samples: Array) -> Array:
        return samples

    def _finish(self, block: SampleBlock) -> SampleBlock | None:
        position, rest = self._position - len(block.data), block
        while len(rest.data):
            piece, rest = rest.split(self._step - position % self._step)
            position += len(piece.data)
            self._held.append((piece, self._call))
            self._recent.append(piece.data)
            self._recent_count += len(piece.data)
            while self._recent_count - len(self._recent[0]) >= self._window:
                self._recent_count -= len(self._recent.popleft())
            if position % self._step == 0 and position >= self._window:
                self._call = self._function.submit(list(self._recent), self._window)
                if not self._live:
                    self._function.wait(self._call)
        return self._take(False)

    def flush(self) -> SampleBlock | None:
        return self._take(True)

    def _take(self, everything: bool) -> SampleBlock | None:
        """The held samples whose value is settled, up to the next gap."""
        ready: list[SampleBlock] = []
        while self._held:
            piece, call = self._held[0]
            if (ready and GAP in piece.flags) or (
                call and not self._function.settled(call, everything)
            ):
                break
            self._held.popleft()
            if call and call is not self._judged:
                self._judge(call)
            values = np.tile(self._values, (len(piece.data), 1))
            flags = piece.flags | {INVALID} if self._failing else piece.flags
            ready.append(piece.carrying(values, flags, self.revision))
            self._given += len(values)
        return joined(ready) if ready else None

    def _judge(self, call: Call) -> None:
        self._judged, cause, count = call, call.failure, len(self._values)
        if call.values is not None:
            if not math.prod(call.shape) == max(call.shape, default=1) == count:
                cause = f"the function returned the shape {call.shape}, and not ({count},)"
            elif not (abs(call.values) < limits.LARGEST).all():
                cause = "the function returned NaN or infinity"
            else:
                self._values = call.values
        self._failing = bool(cause)
        if cause:
            self._failed_steps += 1
            at = self._given / self.layout.sfreq
            self._failure = (
                f"{call.place}: {cause}. Steps without a value are flagged invalid: "
                f"{self._failed_steps} so far, the last after {at:.1f} s.{self._advice}"
            )
        elif not self._failed_steps:
            self._failure = ""
        self._slow_steps = self._slow_steps + 1 if call.seconds > self._step_s else 0
        if self._slow_steps >= 3:  # a first call is often slow
            self._slowness = (
                f"{call.place}: the function took {call.seconds:.3f} s, which is longer than "
                "step_s. Live, it cannot keep up. Raise step_s."
            )

    def report(self) -> Report:
        report = FunctionReport(failed_steps=self._failed_steps)
        return report.warning(*filter(None, [self._failure, self._slowness]))

    def close(self) -> None:
        self._closing()


METHOD = Method(PythonFunction, FunctionStage, FunctionReport)
