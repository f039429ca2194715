"""DSSP that learns the brain's level and each channel's noise, and weighs every direction."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.carried import smear
from rtmeg.core.linalg import principal
from rtmeg.core.linear_map import LinearMap, fixed_part
from rtmeg.core.spatial import FADE_S, GLIDE_S, Fit, Fitter
from rtmeg.core.stage import Context
from rtmeg.core.temporal import power_gain
from rtmeg.core.upstream import Upstream
from rtmeg.core.weighting import SLOW_SHARE, independent_share
from rtmeg.core.window import FIRST_FIT_S, LEAST_SAMPLES
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.noise import Whitener
from rtmeg.memo import Memo
from rtmeg.methods.beamspace import gram
from rtmeg.methods.dssp import background, level, memory, muscles, relief, transients, wiener
from rtmeg.methods.dssp.background import FIRST_STEPS, Background, Decomposition
from rtmeg.methods.dssp.cancelling import CancellingFit
from rtmeg.methods.dssp.keys import Dssp, DsspReport
from rtmeg.methods.dssp.onset import OnsetTest
from rtmeg.methods.dssp.onset_fit import onset_test
from rtmeg.methods.dssp.priors import Priors
from rtmeg.methods.dssp.references import SPREAD_SAMPLES, PowerGauge, Restored
from rtmeg.methods.dssp.report import learnt_report
from rtmeg.methods.dssp.seen_priors import channel_kinds, priors_for
from rtmeg.methods.dssp.separation import Interference, find_interference
from rtmeg.methods.dssp.tracking import tracking_basis

SLOW_FADE_S = 0.5
"""Two fits leave different slow errors, and a quick fade would make a step of the difference."""
INSIDE_OVER_NOISE = 0.15
"""The onset test leaves out the directions in which the brain has this share of the noise."""
BRIDGE_S, BRIDGED = 0.3, 3.0
"""Slow artifact that a new fit ends would leave a step, which reads like a spike. Its median over
this long, which a burst's pulses do not move, dies away if it is under this many signals' size."""
SURGE = 4.0
"""Twice the usual amplitude is a new source, which the references may not yet be blind to."""
LEAST_SPECTRUM_S = 1.0
"""Less data say too little about the references' spectra."""


class LearntState(NamedTuple):
    """What one refit hands to the next."""

    whitener: Whitener
    since: int
    """The place in the history from which data may be used."""
    time: float
    model: Background | None = None
    samples: int = 0
    """How many `model` was learnt from."""
    slots: memory.Memory = ()
    mean: level.LongMean = level.NO_MEAN
    spikes: transients.Transients = ()
    tension: muscles.Tension | None = None
    searched: int = 0
    """The place in the history up to which they have been sought."""


class LearningFitter(Fitter):
    adaptive = True
    remembers = True

    def __init__(self, settings: Dssp, context: Context) -> None:
        self.layout = context.source
        self._settings = settings
        self._priors = Memo(partial(priors_for, eyes=settings.eyes, muscles=settings.muscles), 2)
        passed = power_gain(context.above)
        self._independent = Memo(partial(independent_share, self.layout.sfreq, passed=passed))

    def fit(self, upstream: Upstream, state: LearntState | None) -> Fit:
        settings, whitener = self._settings, upstream.whitener
        fixed = fixed_part(upstream.chain)
        priors = self._priors(upstream.geometry.extent, whitener, fixed)
        settings.check_window(upstream)
        if waiting := self._waiting(upstream, priors):
            return waiting
        state = self._resumed(upstream, state)
        cov, count = self._covariance(upstream, state)
        tense, provisional = None, False
        if settings.muscles and state.model:
            new = round(min(upstream.time - state.time, 1e3) * self.layout.sfreq)
            samples = whitener.samples(upstream.samples(max(new, 1)))
            tension = muscles.with_samples(state.tension, samples, priors.muscles, self.layout.sfreq)
            before = state.tension.count if state.tension else 0
            provisional = tension.count > 1.3 * before
            state, tense = state._replace(tension=tension), muscles.muscle_patterns(tension, state.model.noise)
            cov += tense @ tense.T
        found, model = self._decomposed(upstream, cov, count, state, priors)
        spikes, searched = state.spikes, state.searched

        def learn(first: Interference) -> Array | None:
            nonlocal spikes, searched
            new, searched = self._transients(upstream, state, first, priors)
            spikes = transients.remembered(spikes, new, whitener)
            return transients.fields_of(spikes, whitener) if new else None

        interference = find_interference(
            found,
            priors,
            lambda filters: upstream.coarse(filters, count),
            lambda filters: (upstream.recent(filters), self.layout.sfreq),
            settings.threshold,
            partial(smear, upstream.geometry, whitener, fixed),
            transients.fields_of(spikes, whitener),
            learn,
            tense,
        )
        state = state._replace(spikes=spikes, searched=searched)
        estimator = self._estimator(upstream, interference, model, priors, count, tense)
        operator = self._operator(upstream, interference, estimator, count)
        active = self._active(upstream, interference, found.edge)
        size = self._inside_size(model, interference)
        gauge = PowerGauge.of(upstream, operator)
        test = leverage = basis = None
        if settings.onset:
            test = self._onset_test(upstream, operator, interference, model, priors, size)
            share = self._independent(upstream.geometry.sensors.lowpass_hz)
            basis = tracking_basis(interference, model, priors, whitener, share)
            if interference.ratios.size:
                limit = max(relief.LEAST_LEVERAGE, count / self.layout.sfreq / relief.LEVERAGE_S)
                leverage = relief.LeverageTest(operator.reads, interference.ratios, limit, test.surge / SURGE)
        return CancellingFit(
            operator,
            upstream.rank - interference.ratios.size,
            learnt_report(
                upstream, interference, model, priors, size, active, bool(settings.memory_s)
            ),
            state=self._next(upstream, state._replace(model=model, samples=count), active),
            fade_s=SLOW_FADE_S if 2 * SLOW_FADE_S < upstream.time - state.time < np.inf else FADE_S,
            at_work=partial(Restored, estimator, gauge) if estimator else None,
            onset_test=test,
            provisional=provisional,
            leverage_test=leverage,
            tracking=basis,
            interference=np.linalg.norm(whitener.patterns(active), axis=1),
        )

    def follows(self, old: Geometry, new: Geometry) -> bool:
        return old.extent is not new.extent

    def settled(self, fit: Fit, offset: Array, upstream: Upstream) -> Array:
        assert upstream.mean is not None
        if fit.warming_up:
            return offset
        state: LearntState = fit.state
        target = level.settled(
            offset,
            fit.operator(upstream.mean),
            state.mean.value - fit.operator(state.mean.value),
            fit.operator(upstream.spread(SPREAD_SAMPLES)),
            upstream.whitener.fields,
            GLIDE_S,
            young=state.mean.seconds < level.YOUNG_S,
        )
        bads = list(upstream.whitener.bads)
        target[bads] = offset[bads]  # they pass unchanged
        return target

    def slow_step(self, fit: Fit, previous: Fit, upstream: Upstream) -> Array | None:
        if self._settings.lookahead_s:  # the output has not got to the latest samples
            return None
        latest = upstream.samples(max(1, round(BRIDGE_S * self.layout.sfreq)))
        latest = latest[:: 1 + len(latest) // SPREAD_SAMPLES]
        step = np.median(previous.operator(latest) - fit.operator(latest), axis=0)
        whiten = upstream.whitener.fields
        usual = whiten(fit.operator(upstream.spread(SPREAD_SAMPLES)).T).std()
        return step if np.sqrt(np.mean(whiten(step) ** 2)) < BRIDGED * usual else None

    def _waiting(self, upstream: Upstream, priors: Priors) -> Fit | None:
        """A fit that removes nothing, if the window is still too short."""
        least = max(round(FIRST_FIT_S * self.layout.sfreq), LEAST_SAMPLES)
        if upstream.count >= min(least, upstream.window.length // 2):
            return None
        nothing = np.zeros((len(priors.values), 0))
        operator = LinearMap.removing(nothing, nothing, upstream.whitener, adaptive=True)
        report = DsspReport(dimension=gram.dimension(priors.values), rank_removed=0)
        return Fit(operator, upstream.rank, report, warming_up=True)

    def _resumed(self, upstream: Upstream, past: LearntState | None) -> LearntState:
        """What of the last fit's state still holds."""
        history, whitener = upstream.window.history, upstream.whitener
        # Old data say nothing of channels that were bad then.
        if past is None or not past.whitener.bads <= whitener.bads:
            spikes = past.spikes if past else ()
            return LearntState(whitener, history.window_start, -np.inf, spikes=spikes)
        if past.since + past.samples > history.end:  # the window has been replaced
            past = past._replace(since=0, samples=0)
        return past if past.whitener is whitener else past._replace(whitener=whitener, model=None, tension=None)

    def _covariance(self, upstream: Upstream, state: LearntState) -> tuple[Array, int]:
        """The weighted covariance with what is remembered from before it, and its samples."""
        history, span = upstream.window.history, self._settings.memory_s
        reach = max(state.since, history.end - span * history.sfreq)
        cov, count = upstream.weighted_cov(reach), history.end - history.start(reach)
        cov += SLOW_SHARE * upstream.cov
        begin = upstream.time - count / history.sfreq
        if old := tuple(s for s in state.slots if s.start < begin and upstream.time - s.end < span):
            patterns = upstream.whitener.fields(memory.recall(old))
            cov += patterns @ patterns.T
        return cov, count

    def _decomposed(
        self, upstream: Upstream, cov: Array, count: int, state: LearntState, priors: Priors
    ) -> tuple[Decomposition, Background]:
        """The covariance against the model, and the model that is learnt from that."""
        kinds = channel_kinds(upstream.geometry, upstream.whitener)
        steps = int(count > 1.5 * state.samples) if state.model else FIRST_STEPS
        model = state.model or background.first_guess(cov, priors)
        samples = count * self._independent(upstream.geometry.sensors.lowpass_hz)
        return background.fitted(cov, model, priors, kinds, samples, steps)

    def _transients(
        self, upstream: Upstream, state: LearntState, found: Interference, priors: Priors
    ) -> tuple[list[Array], int]:
        """The fields of those since the last search, and where the next search begins."""
        window = upstream.window
        end, step, margin = window.history.end, window.step, round(transients.BROAD_S * window.sfreq)
        assert window.coarse is not None
        rows = window.coarse[-max(1, (end - state.since) // step) :]
        new = (end - min(state.searched, end)) // step
        part = slice(max(0, len(rows) - new), -(margin // step))
        whiten = upstream.reads(np.eye(len(upstream.whitener)))
        data = transients.Searched(rows, whiten, window.sfreq / step, part)
        return transients.find_transients(data, found, priors), end - margin

    def _estimator(
        self, upstream: Upstream, found: Interference, model: Background, priors: Priors, count: int, tense: Array | None
    ) -> wiener.Estimator | None:
        sfreq = self.layout.sfreq
        if (
            not self._settings.smoothing
            or not found.ratios.size
            or count < LEAST_SPECTRUM_S * sfreq
        ):
            return None
        filters = np.hstack([found.filters, found.probes])
        bands = wiener.spectra(*upstream.coarse(filters, count), upstream.recent(filters), sfreq)
        bands, usual = wiener.split(bands, found, model, priors)
        if tense is not None:  # a muscle may become tense again at any moment
            seen, edges = found.filters.T @ tense, np.clip(wiener.band_edges(sfreq), *muscles.MUSCLE_BAND_HZ)
            shares = np.diff(edges) / np.ptp(muscles.MUSCLE_BAND_HZ)
            bands = bands._replace(covs=bands.covs + muscles.SPECTRAL * shares[:, None, None] * (seen @ seen.T))
        return wiener.fit_estimator(bands, usual, sfreq)

    def _operator(
        self,
        upstream: Upstream,
        found: Interference,
        estimator: wiener.Estimator | None,
        count: int,
    ) -> LinearMap:
        whitener = upstream.whitener
        gains = whitener.patterns(found.patterns if estimator else found.gains)
        # A noisy channel gives no reference, but need not keep its share of the interference.
        if upstream.noisy:
            seen = upstream.seen_by_noisy(found.filters, upstream.window.history.end - count)
            gains[list(upstream.noisy)] = seen / found.ratios
        adds = gains @ estimator.spread if estimator else None
        return LinearMap(whitener.filters(found.filters), -gains.T, True, True, adds)

    def _active(self, upstream: Upstream, found: Interference, edge: float) -> Array:
        """Patterns of the interference that is in the window, and not only in the memory."""
        ratios, turn = principal(upstream.window.history.in_window(upstream.reads(found.filters)))
        return np.asarray((found.patterns @ turn * np.sqrt(ratios))[:, ratios > edge])

    def _inside_size(self, model: Background, found: Interference) -> int:
        """How many of the lead field's directions hold brain. Some must be left outside."""
        free = len(model.noise) - found.ratios.size - found.spared.shape[1]
        wanted = int(np.sum(model.brain > INSIDE_OVER_NOISE * np.median(model.noise)))
        return max(1, min(wanted, int(0.6 * free)))

    def _onset_test(
        self,
        upstream: Upstream,
        operator: LinearMap,
        found: Interference,
        model: Background,
        priors: Priors,
        size: int,
    ) -> OnsetTest:
        size = max(size, min(gram.dimension(priors.values), len(priors.values) // 3))
        levels = np.sqrt(model.noise / np.median(model.noise))
        fields = np.hstack([priors.vectors[:, :size], found.spared, found.patterns])
        known = np.linalg.qr(fields / levels[:, None])[0]
        test = onset_test(upstream, operator, known, size, priors.leak[size], levels)
        if not found.ratios.size:
            return test
        usual = np.mean(test.powers(operator(upstream.spread(SPREAD_SAMPLES)))[1], dtype=float)
        return replace(test, surge=SURGE * float(usual))

    def _next(self, upstream: Upstream, state: LearntState, active: Array) -> LearntState:
        assert upstream.mean is not None
        now, span, slots = upstream.time, self._settings.memory_s, state.slots
        duration = min(now - state.time, upstream.count / self.layout.sfreq)
        if span:
            slots = memory.remember(slots, upstream.whitener.patterns(active), now, duration, span)
        return state._replace(time=now, slots=slots, mean=state.mean.added(upstream.mean, duration))
