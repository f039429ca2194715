"""`decoder`: the probability of each class, from a model that is learnt on cued trials."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
import scipy
from pydantic import BeforeValidator, Field, model_validator

from rtmeg.arrays import Array
from rtmeg.config.base import Location, Text, problem
from rtmeg.config.stream import Band
from rtmeg.core import filters
from rtmeg.core.abilities import Arrays, Cued, Keeping, Refittable, Trainable, TrainingJob
from rtmeg.core.block import HEAD_MOVED, NO_MODEL, UNRELIABLE, WARMING_UP, Layout, SampleBlock
from rtmeg.core.stage import Context, Method, Report
from rtmeg.core.temporal import TemporalStage, below_nyquist, feature_layout
from rtmeg.core.triggers import TriggerReader
from rtmeg.errors import RtmegError, listing, suggest
from rtmeg.features.decoder import decoding
from rtmeg.features.decoder.decoding import Classifier
from rtmeg.features.decoder.trials import MOST_EACH, Trials
from rtmeg.features.formula.stage import FormulaStage
from rtmeg.files.arrays import read_arrays
from rtmeg.geometry.sensors import normalise

SAMPLES_PER_CYCLE = 2.5
"""Of the band's upper edge, in the trials that are kept."""
CHANCE = 0.05
"""An accuracy that guessing reaches more often than this draws a warning."""
Label = Annotated[Text, BeforeValidator(lambda given: str(given) if type(given) is int else given)]


class Decoder(Band):
    """Learns classes from cued trials, then publishes the probability of each."""

    method: Literal["decoder"]
    classes: tuple[Label, ...] = Field(min_length=2, max_length=8)
    """The markers, or the trigger's codes, that cue each class."""
    trigger: Text | None = None
    """A trigger channel to take the cues from; default: markers."""
    trigger_mask: int | None = Field(None, ge=1, lt=1 << 32)
    """The bits of that channel that count, such as `0xff`; default: all."""
    features: Literal["csp", "power"] = "csp"
    """The band's power behind common spatial patterns, or in each channel."""
    components: int = Field(4, ge=1, le=16)
    """The count of those patterns."""
    start_s: float = Field(0.5, ge=0, le=30)
    """A trial begins this long after its cue."""
    stop_s: float = Field(2.5, gt=0, le=30)
    """It ends this long after its cue."""
    window_s: float | None = Field(None, ge=0.05, le=30)
    """The output rests on this much data; default: a trial's length."""
    trials: int = Field(20, ge=decoding.FOLDS, le=MOST_EACH)
    """With this many of each class it trains, and freezes itself. Thaw it to learn from more."""
    model: Location | None = None
    """A saved model to start with."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.classes)) < len(self.classes):
            raise problem("classes", "names one twice.")
        if self.trigger_mask and not self.trigger:
            raise problem("trigger_mask", "needs a trigger. Name its channel.")
        if self.stop_s < self.start_s + 0.1:
            raise problem("stop_s", "must come 0.1 s or more after start_s.")
        return self


class DecoderReport(Report):
    trials: dict[str, int]
    """Of a `decoder`: those that it has of each class."""
    skipped_trials: int
    """Those that were flagged for the most part, or cued too late."""
    accuracy: float | None
    """Balanced, from a cross-validation on its training trials; null until it has a model."""


class Training(NamedTuple):
    """A model with what it came from."""

    model: Classifier
    accuracy: float
    trials: Sequence[Sequence[Array]] = ()
    bads: frozenset[int] = frozenset()


class DecoderStage(TemporalStage, Trainable, Cued, Keeping):
    remembers = True
    _squares: Array
    """Behind each of the model's filters, over the window, of which `_filled` rows hold data."""
    _filled: int
    _last: Array

    def __init__(self, settings: Decoder, context: Context) -> None:
        source, (low, high) = context.source, settings.band_hz
        above = (each for each in context.above if not isinstance(each, FormulaStage))
        if any(each.layout.kind == "feature" for each in above):  # a formula may pick channels
            raise RtmegError("holds features. Read from sensors, regions or auxiliary.", "from")
        below_nyquist(high, source.sfreq, "band_hz")
        self._settings, self._source = settings, source
        sos = filters.butterworth(low, high, 4, source.sfreq)
        self._band = filters.Running(sos)
        window_s = settings.window_s or settings.stop_s - settings.start_s
        delay = filters.group_delay(sos, np.sqrt(low * high), source.sfreq)
        super().__init__(context, delay)
        self._running = (self._band,)
        self.layout = feature_layout(self.layout, settings.classes, ("",) * len(settings.classes))
        self.layout = replace(self.layout, delay_s=self.layout.delay_s + window_s / 2)
        self._window = max(1, round(window_s * source.sfreq))
        self._step = max(1, int(source.sfreq / (SAMPLES_PER_CYCLE * high)))
        self._reader: TriggerReader | None = None
        self._absent = "" if not settings.trigger else "It has none at all."
        self.reset()
        if settings.model:
            self._load()

    def reset(self) -> None:
        settings, rate = self._settings, self._source.sfreq / self._step
        self._trials = Trials(len(settings.classes), settings.start_s, settings.stop_s, rate)
        self._training: Training | None = None
        self._used, self.frozen, self._loaded = 0, False, False

    def succeed(self, old: Refittable) -> None:
        """It freezes itself, once it has a model."""

    def _load(self) -> None:
        assert self._settings.model
        arrays, texts = read_arrays(self._settings.model, "model")
        named = [list(self._source.channels), list(self.layout.channels)]
        try:
            if [json.loads(texts[key]) for key in ("inputs", "outputs")] != named:
                raise ValueError("it is for other channels or classes")
            self.restore(arrays)
        except (ValueError, KeyError) as error:
            raise RtmegError(
                f"does not suit this stream ({error}). Train anew.", "model"
            ) from error
        self.frozen = self._loaded = True

    def mark(self, label: str, timestamp: float) -> None:
        if not self._settings.trigger:
            self._cue(label, timestamp)

    def triggered(self, layout: Layout, block: SampleBlock) -> None:
        if not (wanted := self._settings.trigger):
            return
        if (column := _place(wanted, layout.channels)) is None:
            self._absent = suggest(wanted, layout.channels)
            return
        self._reader = self._reader or TriggerReader(layout.sfreq, self._settings.trigger_mask)
        self._absent = ""
        for event in self._reader(block.data[:, column], block.timestamps):
            self._cue(str(event.code), event.onset)

    def _cue(self, label: str, timestamp: float) -> None:
        if label in self._settings.classes:
            self._trials.cue(self._settings.classes.index(label), timestamp)

    def transform(self, samples: Array) -> Array:
        return self._band(samples)

    def _finish(self, block: SampleBlock) -> SampleBlock:
        count, sound = len(block.data), not block.flags & (UNRELIABLE | {HEAD_MOVED})
        kept = slice((count - self._position) % self._step, count if sound else 0, self._step)
        self._trials.add(block.data[kept], block.timestamps[kept], block.timestamps[-1])
        if not self._training:
            chance = np.full((count, len(self.layout.channels)), 1 / len(self.layout.channels))
            return block._replace(data=chance, flags=block.flags | {NO_MODEL})
        if not sound:  # the window rests, so that no artifact lingers in it
            return block._replace(data=np.tile(self._last, (count, 1)))
        model = self._training.model
        squares = np.concatenate([self._squares, (block.data @ model.filters) ** 2])
        sums = self._squares.sum(0) + np.cumsum(squares[-count:] - squares[:count], axis=0)
        filled = np.minimum(self._filled + np.arange(1, count + 1), self._window)
        out = model.probabilities(np.maximum(sums, 0) / filled[:, None])
        flags = block.flags | {WARMING_UP} if filled[0] < self._window else block.flags
        self._squares, self._filled, self._last = squares[count:], int(filled[-1]), out[-1]
        return block._replace(data=out, flags=flags)

    @property
    def ready(self) -> bool:
        return self._training is not None

    def training_job(self) -> TrainingJob | None:
        if self.forgetful:
            self.reset()
        settings, old, source = self._settings, self._training, self._trials
        fresh = (self.forced or not self.frozen) and source.total > self._used
        needed = decoding.FOLDS if self.forced else settings.trials
        if fresh and min(map(len, source.kept)) >= needed:
            trials: Sequence[Sequence[Array]] = [list(each) for each in source.kept]
        elif old and old.trials:
            trials = old.trials
        else:
            return None
        total, components = (
            source.total,
            settings.components if settings.features == "csp" else None,
        )

        def train(bads: frozenset[int]) -> tuple[Training, Trials, int] | None:
            bads = bads if self._source.kind == "sensor" else frozenset()
            if old and trials is old.trials and bads <= old.bads:
                return None
            labels = np.repeat(np.arange(len(trials)), [len(each) for each in trials])
            found = decoding.train([x for each in trials for x in each], labels, components, bads)
            return Training(*found, trials, bads), source, total

        return train

    def trained(self, outcome: tuple[Training, Trials, int]) -> None:
        training, source, total = outcome
        if source is self._trials:  # else it was told to forget meanwhile
            self.frozen |= self._training is None
            self._used = total
            self._install(training)

    def _install(self, training: Training) -> None:
        self._training, self._filled, self._loaded = training, 0, False
        self._squares = np.zeros((self._window, training.model.filters.shape[1]))
        self._last = np.full(len(self.layout.channels), 1 / len(self.layout.channels))
        self.revision += 1

    def arrays(self) -> Arrays | None:
        """Those of a `Classifier`, with `accuracy` and `band_hz`."""
        if not self._training:
            return None
        figures = {"accuracy": self._training.accuracy, "band_hz": self._settings.band_hz}
        return self._training.model._asdict() | {k: np.array(v) for k, v in figures.items()}

    def restore(self, arrays: Arrays) -> None:
        model = Classifier(*(arrays[key] for key in Classifier._fields))
        size, classes = len(np.atleast_1d(model.weights)), len(self.layout.channels)
        shapes = (len(self._source.channels), size), (size, classes), (classes,)
        if tuple(each.shape for each in model) != shapes or not size or np.ndim(arrays["accuracy"]):
            raise ValueError("it is for other channels or classes")
        if not np.array_equal(arrays["band_hz"], self._settings.band_hz):
            raise ValueError("it is for another band")
        self._install(Training(model, float(arrays["accuracy"])))

    def cued_by(self, labels: Iterable[str]) -> bool:
        return not self._settings.trigger and not set(labels).isdisjoint(self._settings.classes)

    def lacking_trials(self, coming: Iterable[str]) -> str | None:
        settings, cues = self._settings, Counter(coming)
        anew, pairs = self.cued_by(cues), zip(settings.classes, self._trials.kept, strict=True)
        counts = {name: cues[name] if anew else len(kept) for name, kept in pairs}
        short = [
            f"{count} of '{name}'" for name, count in counts.items() if count < settings.trials
        ]
        if (self._training and not anew) or not short:
            return None
        return f"needs {settings.trials} trials of each class, and would have {listing(short)}"

    def keeps(self) -> str | None:
        if self._loaded:
            return None
        return "the model" if self._training else "the trials" if self._trials.total else None

    def report(self) -> Report:
        counts, training = [len(each) for each in self._trials.kept], self._training
        report = DecoderReport(
            trials=dict(zip(self._settings.classes, counts, strict=True)),
            skipped_trials=self._trials.skipped,
            accuracy=training.accuracy if training else None,
        )
        if self._absent and self._position and not training:
            cause = f"The input has no trigger channel '{self._settings.trigger}'."
            return report.warning(f"{cause} {self._absent}")
        if self._reader and self._reader.overlaps and not self._settings.trigger_mask:
            report = report.warning(
                f"On {self._settings.trigger}, further bits have risen while a code was up. If "
                "those are buttons, leave their bits out with trigger_mask."
            )
        if training and (total := sum(map(len, training.trials))):
            right = round(training.accuracy * total)
            if scipy.special.bdtrc(right - 1, total, 1 / len(counts)) > CHANCE:
                return report.warning(
                    f"Its accuracy of {training.accuracy:.0%} could be chance. Thaw it to learn "
                    "from more trials, or check the band and the cues."
                )
        return report


@lru_cache(8)
def _place(wanted: str, names: tuple[str, ...]) -> int | None:
    return next((at for at, name in enumerate(names) if normalise(name) == normalise(wanted)), None)


METHOD = Method(Decoder, DecoderStage, DecoderReport)
