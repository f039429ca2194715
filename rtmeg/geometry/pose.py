"""Head positions. A pose is the (4, 4) matrix from the device to the head frame, in metres."""

from pathlib import Path

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.errors import RtmegError
from rtmeg.files.text_files import read_text
from rtmeg.geometry import files

CORTEX_M = 0.06
"""A movement is measured at this distance from the head's origin, so that a turn counts too."""
MOVED_M = 0.003
"""The distance at which FieldTrip and MNE Scan flag a head as moved."""
COLUMNS = ("q1", "q2", "q3", "x", "y", "z", "goodness", "error", "velocity")
"""Those of a `.pos` file after the time."""
POSITIONS = "head.pos"
"""The name of that file among a command's results."""
POS_BYTES = 200 * 1024 * 1024
"""Ten rows a second for two days."""
_PROBES = CORTEX_M * np.vstack([np.eye(3), -np.eye(3)])


def pose_of(row: Array) -> Array:
    """From MNE's quaternion and translation, `q1 q2 q3 x y z`."""
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = mne.transforms.quat_to_rot(row[:3]), row[3:6]
    return pose


def row_of(pose: Array) -> Array:
    """The reverse of `pose_of`."""
    return np.concatenate([mne.transforms.rot_to_quat(pose[:3, :3]), pose[:3, 3]])


def applied(pose: Array, points: Array) -> Array:
    return np.asarray(points @ pose[:3, :3].T + pose[:3, 3])


def shift(first: Array, second: Array, origin: Array) -> float:
    """How far the part of the brain that moves most lies apart in two poses."""
    points = origin + _PROBES
    moved = applied(first @ np.linalg.inv(second), points)
    return float(np.linalg.norm(moved - points, axis=1).max())


def rigid_fit(points: Array, targets: Array) -> tuple[Array, Array]:
    """The pose that best takes `points` (n, 3) to `targets` (Kabsch 1976), and each one's miss."""
    centre, goal = points.mean(0), targets.mean(0)
    left, _, right = np.linalg.svd((targets - goal).T @ (points - centre))
    pose = np.eye(4)
    pose[:3, :3] = left * [1, 1, np.sign(np.linalg.det(left @ right))] @ right
    pose[:3, 3] = goal - pose[:3, :3] @ centre
    return pose, np.linalg.norm(applied(pose, points) - targets, axis=1)


def stated_pose(info: mne.Info | None) -> Array | None:
    """The head position in a measurement info. The identity stands for none."""
    pose = info["dev_head_t"] if info else None
    return None if pose is None or np.allclose(pose["trans"], np.eye(4)) else pose["trans"]


def read_positions(path: Path, field: str) -> Array:
    """The rows (n, 10) of a `.pos` file, as MaxFilter and MNE write it."""
    try:
        lines = read_text(path, POS_BYTES).split("\n")
    except RtmegError as error:
        raise RtmegError(error.message, field) from error
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        try:
            row = [float(word) for word in line.split()]
        except ValueError:
            if not rows and number <= 2:  # the heading
                continue
            row = [0.0]
        if len(row) >= 7:
            rows.append([*row, *(1.0, 0.0, 0.0)[len(row) - 7 :]][:10])
        elif row:
            message = f"{path}, line {number}: expected the time, q1 to q3, and x, y and z."
            raise RtmegError(f"{message} Name a head position file, not a head shape.", field)
    if not rows:
        raise RtmegError(f"{path} holds no position. Check that it is the right file.", field)
    table = np.array(rows)
    if not (np.isfinite(table[:, 0]).all() and (np.diff(table[:, 0]) >= 0).all()):
        raise RtmegError(f"the times in {path} do not rise. Name the file of one run.", field)
    return table


def write_positions(path: Path, rows: Array) -> None:
    """Of `rows` (n, 10), those whose times differ in the file's three decimals."""
    times = np.ceil(rows[:, 0] * 1e3) / 1e3  # MNE refuses a time before the recording's first
    first = np.unique(times, return_index=True)[1]
    mne.chpi.write_head_pos(path, np.column_stack([times, rows[:, 1:]])[first])


def read_pose(path: Path, field: str) -> Array:
    """The head position of a recording, or the first in a `.pos` file."""
    if path.suffix.lower() == ".pos":
        rows = read_positions(path, field)[:, 1:7]
        pose = next(map(pose_of, rows[np.isfinite(rows).all(1)]), None)
    else:
        pose = stated_pose(files.read_info(path, field))
    if pose is None:
        raise RtmegError(f"{path} holds no head position. Name a recording that has one.", field)
    return pose


def fill_pose(info: mne.Info, rows: Array) -> None:
    """Give an info that states no head position the median of the tracked `rows` (n, 6 or more)."""
    if stated_pose(info) is None and len(rows):
        pose = pose_of(np.median(rows[:, :6], axis=0))
        info["dev_head_t"] = mne.transforms.Transform("meg", "head", pose)
