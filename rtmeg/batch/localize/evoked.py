"""Where an evoked response arises: a dipole scan, which allows for a second source."""

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import scipy

from rtmeg.arrays import Array
from rtmeg.batch.localize import mapping
from rtmeg.batch.localize.question import Question
from rtmeg.batch.localize.run import Localiser
from rtmeg.batch.localize.search import Answer, Peak, Scan, SourceSpace
from rtmeg.config.model import Config
from rtmeg.core import filters
from rtmeg.core.description import Description
from rtmeg.core.linalg import inverse_root, orthonormal, reject
from rtmeg.errors import RtmegError, suggest
from rtmeg.geometry.files import reading
from rtmeg.geometry.model import Geometry
from rtmeg.geometry.noise import Whitener
from rtmeg.geometry.sensors import load_sensors
from rtmeg.inputs.align import Aligner

BASELINE_S, AFTER_S, LOWPASS_HZ = 0.2, 0.05, 40.0
"""The usual baseline and low-pass of evoked fields, and room for that filter after the window."""
SECOND_SHARE, TURNS = 0.2, 3
"""A second dipole counts if it explains this share of what the first does. They are then fitted
in turns, as the two auditory cortices would pull a single one towards the middle."""
CLEAR, SURE = 5.0, 7.0
"""The z from which a peak counts, and from which it needs no caution. The best of a whole map
reaches about 4 by chance, and 6 where a real brain's rhythms wax after a short baseline."""
MANY_CHANNELS = 150
"""Fewer cannot spare the fifteen terms of distant fields, and lose only the uniform ones."""
ENDINGS = ("ave.fif", "ave.fif.gz")


@dataclass(frozen=True, eq=False)
class Average:
    """Whitened, low-passed and baseline-corrected; arrays are (channels, samples)."""

    geometry: Geometry
    whitener: Whitener
    response: Array
    noise: Array
    """Baseline samples, at the noise level of the average."""
    independent: float
    """How many independent ones those are."""
    warnings: list[str]


def _prepared(samples: Array, sfreq: float, before: int) -> Array:
    if sfreq > 2.5 * LOWPASS_HZ and samples.shape[1] > 20:
        samples = scipy.signal.sosfiltfilt(filters.butterworth(None, LOWPASS_HZ, 2, sfreq), samples)
    return np.asarray(samples - samples[:, :before].mean(1, keepdims=True))


def average_trials(run: Localiser, question: Question) -> Average:
    assert question.window_s
    (begin, end), sfreq = question.window_s, run.sfreq
    trials = {t for name in question.evoked for t in run.trials(name, (-BASELINE_S, end + AFTER_S))}
    if not (sound := sorted(trial for trial in trials if run.sound(*trial))):
        raise RtmegError("no trial is whole and free of bad stretches. Check --window.")
    before, total, baselines = round(BASELINE_S * sfreq), np.zeros(1), []
    for trial in sound:
        total = total + (samples := _prepared(run.whitened(*trial), sfreq, before))
        baselines.append(samples[:, : before : max(1, round(sfreq / LOWPASS_HZ / 2))])
    response = total[:, before + round(begin * sfreq) : before + round(end * sfreq) + 1] / len(
        sound
    )
    noise = np.hstack(baselines) / np.sqrt(len(sound))
    return Average(run.geometry, run.whitener, response, noise, noise.shape[1], run.warnings)


def read_average(config: Config, path: Path, question: Question) -> Average:
    """The conditions of a file of averages, weighted by their trials and with its projectors."""
    with reading(path, "averages"):
        stored = {each.comment.lower(): each for each in mne.read_evokeds(path)}
        if not question.window_s or not question.evoked:
            raise RtmegError("a file of averages holds no rhythm. Use --evoked, or the recording.")
        for name in question.evoked:
            if name.lower() not in stored:
                hint = suggest(name, (each.comment for each in stored.values()))
                raise RtmegError(f"{path.name} has no condition '{name}'. {hint}")
        evoked = mne.combine_evoked([stored[name.lower()] for name in question.evoked], "nave")
    times, (begin, end) = evoked.times, question.window_s
    before, chosen = int(np.sum(times < 0)), (times >= begin) & (times <= end)
    if before < 10 or not chosen.any() or end > times[-1] + AFTER_S / 10:
        message = f"{path.name} runs from {times[0]:.2f} to {times[-1]:.2f} s, and needs a baseline"
        raise RtmegError(f"{message} and all of --window.")
    sensors = load_sensors(config.input, evoked.info)
    aligner = Aligner(Description.of_info(path.name, evoked.info), sensors, config.input)
    geometry = Geometry(sensors, config.head, config.regions)
    bads = sensors.bads | sensors.indices(config.input.bads, "input.bads")
    whitener, sfreq = geometry.whitener(bads), evoked.info["sfreq"]
    samples = _prepared(whitener.fields(aligner.split(evoked.data.T)["raw"].T), sfreq, before)
    independent = before * min(1, 2 * LOWPASS_HZ / sfreq)
    warnings = [*aligner.warnings(config.head), *geometry.head.warnings]
    return Average(
        geometry, whitener, samples[:, chosen], samples[:, :before], independent, warnings
    )


def _noise_cov(average: Average, lead: Array) -> Array:
    """The baseline's covariance, as far as its samples show it.

    The rest is `head.noise_cov`, or else half ongoing brain activity and half noise.
    """
    cov = average.noise @ average.noise.T / average.noise.shape[1]
    share = max(0.05, len(cov) / (len(cov) + average.independent))
    if average.whitener.mixing is not None:
        return np.asarray((1 - share) * cov + share * np.trace(cov) / len(cov) * np.eye(len(cov)))
    flat = lead.reshape(len(lead), -1)
    brain = flat @ flat.T * (np.trace(cov) / np.sum(flat**2))
    noise = np.diag(np.diag(cov) + np.median(np.diag(cov))) / 2
    return np.asarray((1 - share) * cov + share * (brain + noise) / 2)


def _whitening(space: SourceSpace, cov: Array) -> Array:
    """It also removes distant fields, as a few heartbeats in an average look like a deep source."""
    white = inverse_root(cov).T
    return reject(white, orthonormal(white @ space.distant(3 if len(cov) >= MANY_CHANNELS else 1)))


def find_response(average: Average, side: str | None) -> Answer:
    space = SourceSpace(average.geometry, average.whitener)
    white = _whitening(space, cov := _noise_cov(average, space.lead))
    response = white @ average.response

    def beside(*others: Peak) -> Scan:
        fields = np.reshape([white @ each.field for each in others], (-1, len(white))).T
        known = orthonormal(fields)
        return lambda lead: mapping.dipole_scan(np.tensordot(white, lead, 1), response, known)

    peaks = [space.peak(beside())]
    if (second := space.peak(beside(peaks[0][0])))[0].value > SECOND_SHARE * peaks[0][0].value:
        for _ in range(TURNS):
            first = space.peak(beside(second[0]))
            second = space.peak(beside(first[0]))
        peaks = sorted([first, second], key=lambda each: -each[0].value)
    sign = {"left": -1, "right": 1, None: 0}[side]
    if not any(peak.point[0] * sign >= 0 for peak, _ in peaks):
        peaks.append(space.peak(beside(*(peak for peak, _ in peaks)), side))
    index = next(i for i, (peak, _) in enumerate(peaks) if peak.point[0] * sign >= 0)
    weights = np.linalg.pinv(white @ np.column_stack([p.field for p, _ in peaks]))[index] @ white
    # A short baseline looks too quiet behind weights that were shaped by it.
    floor = max((weights @ average.noise).std(), np.sqrt(weights @ cov @ weights))
    moment = abs(weights @ average.response).max()
    if (z := moment / (floor + 1e-150)) < CLEAR:
        message = f"no response stands out in this window (z = {z:.1f}, and {CLEAR:g} is needed)."
        raise RtmegError(f"{message} Average more trials, or check --window and --side.")
    evidence = f"A dipole of {1e9 * moment:.0f} nA·m (z = {z:.1f})."
    if z < SURE:
        evidence += " It hardly stands out, and may be ongoing activity. Average more trials."
    for other, _ in peaks[:index] + peaks[index + 1 :]:
        evidence += f" Another lies at {(1e3 * other.point).round().astype(int).tolist()} mm."
    shares = 100 * np.max([values for _, values in peaks], axis=0)
    return Answer(peaks[index][0], space.points, shares, "Response explained (%)", evidence)
