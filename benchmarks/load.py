"""The standard load: 306 channels through DSSP, exSSS and four regions."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from rtmeg.arrays import Array
from rtmeg.geometry.table import magnetometers
from rtmeg.simulation.movement import with_coils
from rtmeg.simulation.scene import ORIGIN, Scene, helmet

STREAMS = ("clean", "deep", "rois")
CENTRES = {"r0": [40, 0, 85], "r1": [-40, 0, 85], "r2": [0, 40, 85], "r3": [0, -40, 85]}
TREE = "".join(f"[regions.{n}]\ncenter_mm = {c}\nradius_mm = 10\n" for n, c in CENTRES.items())
TREE += f"""
[streams.clean]
method = "dssp"
[streams.deep]
method = "exsss"
from = "clean"
radius_mm = 50
[streams.rois]
method = "nulling"
from = "clean"
regions = {list(CENTRES)}
"""
CHANGES: tuple[dict[str, Any], ...] = (
    {"regions": {"r0": {"center_mm": [42, 5, 82]}}},
    {"streams": {"alpha": {"method": "power", "from": "rois", "band_hz": [8, 12]}}},
    {"streams": {"clean": {"threshold": 0.6}}},
    {"input": {"bads": ["MEG 0113"]}},
    {"regions": {"r0": {"center_mm": [40, 0, 85]}}, "input": {"bads": []}},
    {"streams": {"alpha": None, "clean": {"threshold": None}}},
)
"""Patches of the config, which together leave it as it was."""


def dense_array(count: int, sfreq: float) -> mne.Info:
    """Magnetometers in pairs, radial and tangential, on the upper part of a sphere."""
    index = np.arange(count // 2)
    height, turn = 1 - 1.3 * (index + 0.5) / len(index), index * np.pi * (3 - 5**0.5)
    ring = np.sqrt(1 - height**2)
    radial = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
    normals = np.vstack([radial, np.cross(radial, [0, 0, 1])])
    names = [f"M{number}" for number in range(count)]
    return magnetometers(names, ORIGIN + 0.105 * np.vstack([radial, radial]), normals, sfreq)


class Load:
    """A simulated patient with an implant and a burst of pulses, and a config for it."""

    def __init__(
        self, folder: Path, seconds: float, channels: int = 306, sfreq: float = 1000, head: str = ""
    ) -> None:
        info = with_coils(helmet()) if channels == 306 else dense_array(channels, sfreq)
        self.folder, self.sfreq, self._head = folder, sfreq, head
        self.scene = scene = Scene(info, seconds, seed=1, sfreq=sfreq)
        self.brain = scene.background()
        self.truth = self.brain + scene.noise()
        artifact = scene.implant(90) + scene.pulses(30, (0.5 * seconds, 0.75 * seconds))
        self.signal: Array = (self.truth + artifact).astype(np.float32)
        scene.raw(self.signal[:10]).save(folder / "sensors_raw.fif", overwrite=True)

    def config(self, name: str, extra: str = "", stay_awake: bool = True) -> str:
        keys = (
            f"lsl = '{name}'\nsensors = 'sensors_raw.fif'\nstay_awake = {str(stay_awake).lower()}"
        )
        return f"[input]\n{keys}\n[head]\norigin_mm = [0, 0, 40]\n{self._head}\n{TREE}{extra}"
