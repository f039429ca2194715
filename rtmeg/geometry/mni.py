"""From MNI space to the head frame, through the person's MRI or through a template."""

import shutil
import tempfile
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from rtmeg.arrays import Array
from rtmeg.config.sections import Head
from rtmeg.errors import RtmegError
from rtmeg.geometry.cache import cached
from rtmeg.geometry.files import reading

MNI152_FROM_305 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429e-3],
        [0.0146, 1.0009, -0.0024, 1.5496e-3],
        [-0.0130, -0.0093, 0.9971, 1.1840e-3],
        [0, 0, 0, 1],
    ]
)
"""FreeSurfer's published matrix from its own MNI305 to the space of papers and atlases."""
LEAST_SHAPE_POINTS = 30
"""With fewer, three scale factors would follow the digitiser's errors."""
STRAY_M = 0.015
"""Digitised points this far from the fitted scalp are hair, a cap or a slip of the pen."""
TEMPLATE = resources.files("mne") / "data" / "fsaverage"


class Registration(NamedTuple):
    to_head: Array
    """(4, 4), from MNI152 coordinates in metres."""
    method: str
    """How it was found, in words that follow "through"."""
    warnings: list[str]


def register(info: mne.Info, settings: Head) -> Registration:
    warnings = []
    points = [p for p in info["dig"] or () if p["coord_frame"] == FIFF.FIFFV_COORD_HEAD]
    fiducials = sum(p["kind"] == FIFF.FIFFV_POINT_CARDINAL for p in points)
    shaped = len(points) - fiducials >= LEAST_SHAPE_POINTS
    if settings.trans and settings.subject:
        to_head, method = _own(settings.trans, settings.subject), "the person's MRI"
    elif fiducials >= 3:
        key = [np.array([[p["kind"], *p["r"]] for p in points])]
        to_head = cached("template", key, lambda: {"pose": _scaled(info, shaped)})["pose"]
        method = f"a template, scaled to the {'head shape' if shaped else 'three fiducials'}"
    else:
        to_head = np.linalg.inv(mne.read_trans(str(TEMPLATE / "fsaverage-trans.fif"))["trans"])
        method = "a template of average size"
    if not (settings.trans or (shaped and fiducials >= 3)):
        warnings.append(
            f"There is no head shape, so MNI space is placed through {method}, and may be off by "
            "2 cm. Set head.trans and head.subject, or use a sensors file with a head shape."
        )
    return Registration(to_head @ np.linalg.inv(MNI152_FROM_305), method, warnings)


def _own(trans: Path, subject: Path) -> Array:
    with reading(trans, "a coregistration", "head.trans"):
        stored = mne.read_trans(trans)
    if {stored["from"], stored["to"]} != {FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI}:
        raise RtmegError(
            "does not lead from the head to the MRI. Name one that does.", "head.trans"
        )
    what = "a FreeSurfer subject with mri/T1.mgz and mri/transforms/talairach.xfm"
    with reading(subject, what, "head.subject"):
        to_mni = mne.read_talxfm(subject.name, subject.parent)["trans"]
    to_head = stored["trans"]
    if stored["to"] == FIFF.FIFFV_COORD_MRI:
        to_head = np.linalg.inv(to_head)
    return np.asarray(to_head @ np.linalg.inv(to_mni))


def _scaled(info: mne.Info, shaped: bool) -> Array:
    """MNE's fit of fsaverage's scalp, whose MRI frame is MNI305."""
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        (surfaces := Path(folder, "fsaverage", "bem")).mkdir(parents=True)
        for name in ("fsaverage-head.fif", "fsaverage-fiducials.fif"):
            shutil.copyfile(str(TEMPLATE / name), surfaces / name)
        fit = mne.coreg.Coregistration(info, "fsaverage", folder, fiducials="auto")
        fit.set_scale_mode("uniform").fit_fiducials(nasion_weight=1.0)
        if shaped:
            fit.fit_icp(6).omit_head_shape_points(STRAY_M)
            fit.set_scale_mode("3-axis").fit_icp(20)
        return np.asarray(np.linalg.inv(fit.trans["trans"]) @ np.diag([*fit.scale, 1]))
