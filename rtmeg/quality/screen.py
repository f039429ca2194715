"""The first look at each block: keep NaN, flux jumps and stuck sensors from spreading."""

from dataclasses import dataclass, field

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.block import INVALID, REPAIRED, SampleBlock
from rtmeg.core.filters import held
from rtmeg.core.linalg import best_correlation
from rtmeg.limits import ABSURD
from rtmeg.quality.prediction import JUMP, Predictor, independent_predictor
from rtmeg.quality.stuck import Stuck, StuckFinder

REVIEW_S = 0.5
"""A suspect is watched this long, which a SQUID needs to settle after a jump."""
STEADY = 6.0
"""A suspect returns when its prediction errors stay within this many deviations."""
HEARING_S = 0.1
"""After this long, and at each review, a suspect is cleared if it measures a field: that of a
wire is strongest in a few channels, but its time course shows in others too."""
FAST_CORRELATION, SLOW_CORRELATION = 0.7, 0.97
"""Of the suspect's errors with any other channel: from sample to sample, and as they are."""
STEP = 0.05
"""Errors that vary by less than this share of their mean are a jump, whatever else they hold."""
TOLERANCE = 30.0
"""Such a channel may then stray this many times as far, as stimulators ramp up."""
MOST_REPAIRED = 0.25
"""Where a larger share of the good channels fails, the others cannot stand in for them."""
STALLED_S = 0.25
"""Samples stay invalid this long after that many were stuck, as an artifact clips at each peak."""
CLIPPED = "clipped"


@dataclass
class Suspect:
    """A channel that is being replaced by its prediction, and how it has behaved since."""

    errors: list[Array] = field(default_factory=list)
    values: list[Array] = field(default_factory=list)
    others: list[Array] = field(default_factory=list)
    """All channels, with each suspect as its prediction error."""
    count: int = 0
    strikes: int = 0
    railed: bool = False
    clipping: bool = False
    """Whether a field drove it to its rail. Predictions of so large a field are worthless."""


def all_usable(samples: Array, padding: bool) -> bool:
    """With `padding`, a row of zeros is not: no set of sensors reads exactly nothing."""
    # The first test of each pair is the quicker, and seldom fails for samples that are right.
    if not (np.vdot(samples, samples) < ABSURD**2 or abs(samples).max() < ABSURD):
        return False
    return not padding or all(samples[:, -1].tolist()) or bool(samples.any(1).all())


def _is_field(errors: Array, others: Array, slow: bool) -> bool:
    """Whether any of the `others` (samples, channels) shares the time course of `errors`."""
    if best_correlation(np.diff(errors), np.diff(others, axis=0)) > FAST_CORRELATION:
        return True
    return slow and best_correlation(errors, others) > SLOW_CORRELATION


class Screen:
    """Replaces a faulty channel by what the others predict, until it settles or is declared bad.

    A channel that settles at a new level after a flux jump returns with the step subtracted.
    """

    def __init__(self, noise: Array, sfreq: float) -> None:
        self.enabled = True
        self.failing: dict[int, str] = {}
        """Suspects that did not settle, with the reason."""
        self.repairs = 0
        self.replaced: dict[int, int] = {}
        """For each channel that has been a suspect, the `position` when it last was."""
        self.railed: dict[int, int] = {}
        """The same for each that has been at its rail."""
        self.stalled: list[int] = []
        """The channels that make the present samples invalid, by being stuck or at their rails."""
        self.position = 0
        """Samples so far."""
        self._finder, self._ignored = StuckFinder(noise, sfreq), np.zeros(len(noise), bool)
        self._stall, self._stalled_until = round(STALLED_S * sfreq), 0
        self._noise = noise
        self._review = max(8, round(REVIEW_S * sfreq))
        self._predictor: Predictor | None = None
        self._fitted = False
        self._bads: frozenset[int] = frozenset()
        self._suspects: dict[int, Suspect] = {}
        self._steps: Array | None = None
        self._last = self._earlier = np.zeros(len(noise))
        """The last sample of the latest block, and its first."""
        self._hearing = max(30, round(HEARING_S * sfreq))
        self._tolerated = np.zeros(len(noise))
        """For each channel, the prediction error that a field has been seen to cause."""

    def install(self, predictor: Predictor | None, bads: frozenset[int]) -> None:
        """Take a newer model. Operators ignore `bads` from now on, so those need no repair."""
        self._bads, self._ignored = bads, np.isin(np.arange(len(self._noise)), list(bads))
        if predictor:
            self._predictor, self._fitted = predictor, True
        elif not self._fitted:
            self._predictor = None
        for channel in bads:
            self._suspects.pop(channel, None)
            self.failing.pop(channel, None)

    def __call__(
        self, block: SampleBlock, measured: Array | None = None
    ) -> tuple[SampleBlock, SampleBlock]:
        """The block as it came but finite, and the block that the streams read.

        If the block has been filtered, `measured` are its samples as the sensors gave them.
        """
        self.position += len(block.data)
        data = block.data if self._steps is None else block.data - self._steps
        railed = self._rails(block.data if measured is None else measured)
        if self.stalled and self.position - len(data) < self._stalled_until:
            flags, finite = block.flags | {INVALID}, abs(block.data) < ABSURD
            raw = block.carrying(np.where(finite, block.data, self._last), flags)
            return raw, block.carrying(np.tile(self._earlier, (len(data), 1)), flags)
        self.stalled = []
        if not data.size or (railed is None and self._sound(block.data, data)):
            self._earlier, self._last = data[0], data[-1]
            return block, block if self._steps is None else block._replace(data=data)
        valid = abs(block.data) < ABSURD
        usable = valid & block.data.any(1, keepdims=True) if self.enabled else valid
        data = np.array(data, float) if usable.all() else held(data, usable, self._last)
        good = np.delete(usable, list(self._bads), axis=1)
        unrepairable = np.sum(~good, axis=1) > MOST_REPAIRED * good.shape[1]
        repaired = self._repair(data, ~valid & ~unrepairable[:, None], unrepairable, railed)
        self.stalled = sorted(c for c, each in self._suspects.items() if each.clipping)
        self._earlier, self._last = data[0], data[-1]
        flags = block.flags | ({INVALID} if unrepairable.any() or self.stalled else set())
        raw = block._replace(flags=flags)
        if not valid.all():
            filled = np.where(valid, block.data, data + (0 if self._steps is None else self._steps))
            raw = block.carrying(filled, flags | {REPAIRED})
        return raw, block.carrying(data, flags | ({REPAIRED} if repaired else set()))

    def at_rails(self) -> list[int]:
        """The channels that have just been at their rails, bad ones too."""
        return [channel for channel, at in self.railed.items() if self.position - at < self._stall]

    def _rails(self, samples: Array) -> Array | None:
        """The mask of the good channels that are at their rails, if any is. Notes a stall."""
        if not (self.enabled and samples.size):
            return None
        model, steps = self._predictor, 0 if self._steps is None else self._steps
        stuck = self._finder(samples, model.mean + steps if model else None, self._ignored)
        if stuck:
            self.railed |= dict.fromkeys(
                np.flatnonzero(stuck.railed.any(0)).tolist(), self.position
            )
        railed = np.zeros_like(self._ignored) if stuck or self.railed else None
        if railed is None:
            return None
        railed[self.at_rails()] = True
        railed &= ~self._ignored
        if stuck:
            self._note_stall(stuck, railed)
        return railed if railed.any() else None

    def _note_stall(self, stuck: Stuck, railed: Array) -> None:
        failed = stuck.flat[stuck.flat.sum(1).argmax()] | railed
        if failed.sum() > MOST_REPAIRED * np.sum(~self._ignored):
            self.stalled = np.flatnonzero(failed).tolist()
            self._stalled_until = self.position + self._stall
            for channel in self._suspects.keys() & self.stalled:  # the fault was not theirs
                self._release(channel)

    def _sound(self, given: Array, data: Array) -> bool:
        """`data` is `given` without the steps that are known."""
        if self._suspects or not all_usable(given, self.enabled):
            return False
        if not self.enabled or (row := (model := self._model(data)).oddest(data)) is None:
            return True
        odd = self._culprits(data[row] - model.mean, model)
        return not (odd and self._beyond_tolerance(sorted(odd), [], data - model.mean, model))

    def _culprits(self, centred: Array, model: Predictor) -> set[int]:
        found = set(model.culprits(centred)) - self._bads
        if self._fitted:
            change = (centred + model.mean - self._earlier) / self._noise
            found |= set(model.stepped(centred, np.where(self._ignored, 0, change)))
        return found

    def _model(self, data: Array) -> Predictor:
        """Until a window exists, channels count as independent and close to the first sample."""
        if self._predictor is None:
            used = np.array([channel not in self._bads for channel in range(len(self._noise))])
            self._predictor = independent_predictor(data[0], used, 4 * self._noise)
        return self._predictor

    def _repair(
        self, data: Array, missing: Array, unrepairable: Array, railed: Array | None
    ) -> bool:
        """Replace the suspects in `data`, after adding to them whatever looks faulty."""
        if unrepairable.all():
            return False
        model = self._model(data[~unrepairable])
        centred = (data - model.mean) * ~unrepairable[:, None]
        known = list(self._suspects)
        failed = missing.any(0) if railed is None else missing.any(0) | railed
        fresh = set(np.flatnonzero(failed & (model.spread > 0)).tolist()) - self._bads
        channels = known + sorted(fresh - set(known))
        errors = model.errors(centred, channels)
        if self.enabled:
            trial = centred.copy()
            trial[:, channels] -= errors
            scores = abs(trial.astype(np.float32) @ model.scores.T).max(1)
            if scores.max() >= JUMP:
                odd = self._culprits(trial[scores.argmax()], model) - set(channels)
                if found := self._beyond_tolerance(sorted(odd), channels, centred, model):
                    channels += sorted(found)
                    errors = model.errors(centred, channels)
        others = centred[~unrepairable]
        others[:, list(self._bads)] = 0
        others[:, channels] = errors[~unrepairable]
        for column, channel in enumerate(channels):
            if channel in known:
                self._suspects[channel].railed |= railed is not None and bool(railed[channel])
                values = np.where(missing[:, channel], np.nan, data[:, channel])
                self._watch(
                    channel, errors[~unrepairable, column], values[~unrepairable], others, model
                )
            else:
                self._suspects[channel] = Suspect()
                self.repairs += 1
        data[:, channels] -= errors
        if railed is not None:
            self._note_clipping(railed, centred, data[~unrepairable], model)
        self.replaced |= dict.fromkeys(channels, self.position)
        return bool(channels)

    def _note_clipping(
        self, railed: Array, centred: Array, mended: Array, model: Predictor
    ) -> None:
        """A sensor that has failed by itself leaves the others as they were."""
        predicted = abs(mended - model.mean).max(0) > abs(centred).max(0) / 2
        odd = model.oddest(mended) is not None
        for channel in self._suspects.keys() & np.flatnonzero(railed & (predicted | odd)).tolist():
            self._suspects[channel].clipping = True

    def _beyond_tolerance(
        self, found: list[int], known: list[int], centred: Array, model: Predictor
    ) -> set[int]:
        sizes = abs(model.errors(centred, known + found)[:, len(known) :]).max(0) if found else []
        return {c for c, size in zip(found, sizes, strict=True) if size > self._tolerated[c]}

    def _release(self, channel: int) -> None:
        del self._suspects[channel]
        self.failing.pop(channel, None)

    def _watch(
        self, channel: int, errors: Array, values: Array, others: Array, model: Predictor
    ) -> None:
        suspect = self._suspects[channel]
        suspect.errors.append(errors)
        suspect.values.append(values)
        suspect.others.append(others)
        heard = suspect.count >= self._hearing
        suspect.count += len(errors)
        review = suspect.count >= self._review
        if not review and (heard or suspect.count < self._hearing):
            return
        errors, values = np.concatenate(suspect.errors), np.concatenate(suspect.values)
        limit = STEADY * model.spread[channel]
        varying = errors.std() * (errors.std() > STEP * abs(errors.mean()))
        # A channel that is flat or missing has the predicted field as its error, too.
        moving = np.ptp(values) > 0 and varying > limit / 2 and not suspect.railed
        if moving and _is_field(errors, np.delete(np.vstack(suspect.others), channel, 1), review):
            self._tolerated[channel] = TOLERANCE * abs(errors).max()
            self._release(channel)
            return
        if not review:
            return
        if np.isnan(values).any():
            reason = "not finite"
        elif np.ptp(values) == 0 or suspect.railed:
            reason = "flat or saturated"
        elif varying > limit and self._fitted and self.enabled:
            reason = "noisy"
        else:
            if abs(errors.mean()) > limit and self.enabled:
                steps = np.zeros(len(self._noise)) if self._steps is None else self._steps
                self._steps = steps + errors.mean() * (np.arange(len(steps)) == channel)
            self._release(channel)
            return
        self._suspects[channel] = Suspect(strikes=suspect.strikes + 1, clipping=suspect.clipping)
        if suspect.strikes:
            self.failing[channel] = CLIPPED if suspect.clipping else reason
