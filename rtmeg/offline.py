"""rtmeg's methods for MNE's `Raw`, `Epochs` and `Evoked`.

Keyword arguments are the keys of a config file, with the same units. No function changes its
input. Bad channels are left out of every fit, and channels other than MEG pass unchanged.
"""

import contextlib
import logging
from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.batch.clean.run import Cleaning
from rtmeg.batch.operator import Data, Operator, checked
from rtmeg.batch.process import Run
from rtmeg.batch.projectors import needs_projectors, projectors_of
from rtmeg.batch.survey import tracked
from rtmeg.config.base import fold
from rtmeg.config.loading import load_config, parse_config
from rtmeg.config.model import Config
from rtmeg.core.engine.tree import blaming, build_tree
from rtmeg.core.processing_history import EXAMINED_EACH, ProcessingHistory
from rtmeg.core.registry import METHODS, refuse_history, refuse_order
from rtmeg.core.spatial import SpatialStage
from rtmeg.core.upstream import Upstream
from rtmeg.core.window import Window
from rtmeg.errors import RtmegError, listing, suggest
from rtmeg.files.recording import of_raw
from rtmeg.geometry.records import recorded
from rtmeg.geometry.sensors import Sensors
from rtmeg.threads import one_thread

__all__ = ["Operator", "apply", "bdssp", "clean", "dssp", "fit", "process"]

log = logging.getLogger(__name__)
Table = Mapping[str, Any]


@one_thread()
def fit(
    inst: Data,
    method: str,
    *,
    head: Table | None = None,
    after: Operator | None = None,
    center: bool = True,
    **settings: Any,
) -> Operator:
    """Fit a spatial method on all of `inst`, except stretches annotated as bad.

    Args:
        inst: `Raw`, `Epochs` (which are pooled) or `Evoked`.
        method: Any stream method but the temporal ones, for which there is `process`.
        head: The keys of `[head]`. Its `source_region` is given in place, like a region.
        after: The operator that has been applied to `inst`, so that lead field and rank follow.
        center: Remove each channel's mean before fitting.
        settings: The method's keys. `region` takes a region's keys as a dictionary; `regions`
            and `null` take dictionaries of those by name. Keys name their unit, as `radius_mm`.

    Returns:
        The operator, whose `matrix` is (outputs, MEG channels).

    Raises:
        RtmegError: If a setting is wrong, or the data are too short or not finite.
    """
    method = fold(method)
    spatial = [name for name, each in METHODS.items() if each.spatial]
    if method in METHODS and method not in spatial:
        raise RtmegError(f"{method} works in time and has no matrix. Use `process`.", "method")
    if method not in spatial:
        raise RtmegError(f"'{method}' is no spatial method. {suggest(method, spatial)}", "method")
    samples = _samples(inst, sensors := Sensors(checked(inst).info.copy()))
    config = _config(method, settings, head or {})
    if after and after.out_names != sensors.names:
        raise RtmegError("it was fitted on other channels, or gives regions.", "after")
    refuse_order(method, after._methods if after else (), "after")
    some = samples[:: max(1, len(samples) // (4 * EXAMINED_EACH * len(sensors)))]
    history = (
        ProcessingHistory.of(sensors) if after else ProcessingHistory.of(sensors).examined(some)
    )
    refuse_history({f"streams.{method}.method": method}, history)
    if config.head.tracking != "off":
        raise RtmegError("one matrix cannot follow a moving head. Use `process`.", "head.tracking")
    tree = build_tree(config, sensors, inst.info["sfreq"])
    stage = tree.nodes[method].stage
    assert isinstance(stage, SpatialStage)
    whitener = tree.geometry.whitener(tree.marked)
    samples[:, sorted(tree.marked)] = 0
    if not np.isfinite(samples).all():
        raise RtmegError("the data hold NaN or infinity. Mark those channels or stretches as bad.")
    window = Window.whole(samples, inst.info["sfreq"], center)
    rank, chain = (after.rank, after._chain) if after else (history.rank(whitener), history.chain)
    upstream = Upstream(tree.geometry, whitener, rank, window, chain=chain, in_sample=True)
    upstream = upstream.observed(window)
    with blaming(method):
        result = stage.fitter.fit(upstream, None)
    if result.warming_up:
        raise RtmegError(f"{len(samples)} samples are too few for {method}. Give it more data.")
    for warning in [*tree.geometry.head.warnings, *history.warnings(), *result.report.warnings]:
        log.warning("%s", warning)
    matrix = result.operator.fields(np.eye(len(sensors)))
    return Operator(
        matrix,
        sensors.names,
        list(stage.layout.channels),
        result.rank,
        result.report.figures(),
        stage.layout,
        (*upstream.chain, result.operator),
        (*(after._methods if after else ()), method),
        stage.fitter.rebuilds_bads,
        result.amendment or partial(recorded, method),
        history,
        projectors_of(matrix, sensors, whitener.good) if needs_projectors([method]) else (),
    )


def apply(inst: Data, method: str, **options: Any) -> Data:
    """`fit` a method on `inst` and apply it there.

    Args:
        inst: `Raw`, `Epochs` or `Evoked`.
        method: A spatial method's name.
        options: As for `fit`.

    Returns:
        What `Operator.apply` gives.
    """
    return fit(inst, method, **options).apply(inst)


def dssp(inst: Data, **options: Any) -> Data:
    """DSSP exactly as published (Sekihara et al. 2016, equation 40), on all of `inst` at once.

    It has no guard: a strong focal source may be removed. `apply(inst, "dssp")` has one.

    Args:
        inst: `Raw`, `Epochs` or `Evoked`.
        options: As for `fit`. The defaults here are `preset="paper"` and `center=False`.

    Returns:
        A copy with its MEG channels cleaned, in T and T/m.
    """
    return apply(inst, "dssp", **{"preset": "paper", "center": False} | options)


def bdssp(inst: Data, region: Table, **options: Any) -> Data:
    """bDSSP exactly as published (Sekihara et al. 2018, equation 29), on all of `inst` at once.

    Args:
        inst: `Raw`, `Epochs` or `Evoked`.
        region: The sources to keep, such as `{"center_mm": [0, 35, 60], "radius_mm": 10}`, in the
            head frame.
        options: As for `fit`. The defaults here are `preset="paper"` and `center=False`.

    Returns:
        A copy whose MEG channels have lost the activity of strong sources elsewhere.
    """
    return apply(inst, "bdssp", **{"preset": "paper", "center": False, "region": region} | options)


@one_thread()
def process(
    raw: mne.io.BaseRaw, config: Table | str | PathLike[str], *, whole: bool = False
) -> dict[str, mne.io.BaseRaw]:
    """What `rtmeg process` does, in memory: every stream of a config, computed causally.

    Args:
        raw: The recording, loaded or not.
        config: A TOML file, or its content as a dictionary. A protocol in it is run too.
        whole: Give each stream of sensors every channel of `raw`, such as EEG and triggers.

    Returns:
        A `Raw` for each stream by name, and `triggers` if there are any. Each is in SI units at its
        own rate, with the recording's annotations and one for each flagged stretch.
    """
    if not isinstance(raw, mne.io.BaseRaw):
        raise RtmegError(f"process takes a Raw, not {type(raw).__name__}. Use fit or apply.")
    with contextlib.closing(Run(_parsed(config), of_raw(raw), dtype=float)) as run:
        run.run(lambda done: None)
        streams = {name: each.loaded() for name, each in run.contents(whole, False).items()}
    kept = {name for stream in streams.values() for name in stream.ch_names}
    if left := [n for n in run.input.aligner.layouts["auxiliary"].channels if n not in kept]:
        log.warning("No stream holds %s. Pass whole=True to keep them.", listing(left))
    for warning in run.warnings():
        log.warning("%s", warning)
    return streams


@one_thread()
def clean(raw: mne.io.BaseRaw, config: Table | str | PathLike[str] | None = None) -> mne.io.BaseRaw:
    """What `rtmeg clean` does, in memory: DSSP that uses the past and the future.

    Args:
        raw: The recording, loaded or not.
        config: A TOML file or its content, of which `[input]`, `[head]` and `[clean]` count, as in
            `{"clean": {"sss": True}}`. None is needed.

    Returns:
        A copy with its good MEG channels cleaned, in T and T/m, and all else as it was. Channels
        that were found faulty are marked bad. Repaired stretches, bursts and removed transients
        are annotated. Without SSS, it has the projectors that MNE's source analysis needs.
    """
    if not isinstance(raw, mne.io.BaseRaw):
        raise RtmegError(f"clean takes a Raw, not {type(raw).__name__}. Use fit or apply.")
    recording = of_raw(raw)
    settings = tracked(_parsed(config or {}), recording)
    with contextlib.closing(Cleaning(settings, recording)) as cleaning:
        cleaning.run(lambda done: None)
        out = cleaning.content().loaded()
    for warning in cleaning.warnings():
        log.warning("%s", warning)
    return out


def _parsed(config: Table | str | PathLike[str]) -> Config:
    return parse_config(config) if isinstance(config, Mapping) else load_config(Path(config))


def _samples(inst: Any, sensors: Sensors) -> Array:
    with mne.use_log_level("error"):
        if isinstance(inst, mne.io.BaseRaw):
            data = inst.get_data(sensors.names, reject_by_annotation="omit")
        else:
            data = inst.get_data(sensors.names)
    if not data.size:
        raise RtmegError("there are no samples to fit on. Are they all annotated as bad?")
    return np.array(np.moveaxis(data, -2, -1).reshape(-1, len(sensors)), float)


def _config(method: str, settings: dict[str, Any], head: Table) -> Config:
    """A config with one stream, from arguments that give their regions in place."""
    regions: dict[str, Any] = {}
    stream, head = dict(settings), dict(head)
    for table, key in ((stream, "region"), (head, "source_region")):
        if isinstance(table.get(key), Mapping):
            regions[key], table[key] = dict(table[key]), key
    for key in ("regions", "null"):
        if isinstance(stream.get(key), Mapping):
            regions |= stream[key]
            stream[key] = list(stream[key])
        elif stream.get(key):
            raise RtmegError('give it like {"left": {"center_mm": [...], "radius_mm": 10}}.', key)
    model = METHODS[method].settings
    if asked := [key for key in model.timed_keys if stream.get(key)]:
        raise RtmegError("works only as the data pass by. Use `process`.", asked[0])
    stream |= {key: off for key, off in model.timed_keys.items() if key in model.model_fields}
    return parse_config(
        {"head": head, "regions": regions, "streams": {method: stream | {"method": method}}}
    )
