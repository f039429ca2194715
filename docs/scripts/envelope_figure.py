"""Print the table of docs/feedback.md and draw its plot, from simulated recordings."""

from pathlib import Path

import mne
import numpy as np
import scipy

from rtmeg import offline
from rtmeg.arrays import Array
from rtmeg.files.page import finish, panels
from rtmeg.simulation.scene import ORIGIN, Scene, helmet
from rtmeg.validation.measures import HEAD

PICTURE = Path(__file__).parents[1] / "images" / "envelope.png"
DELAYS_MS, LAGS_MS = (0, 100, 250), np.arange(0, 701, 10)
PLACE, SEEDS, SCORED = np.array([0.01, -0.055, 0.03]), range(3), 30_000
BAND = {"from": "roi", "band_hz": [8, 12]}
FEATURES: dict[str, dict[str, object]] = {
    **{f"envelope-{ms}": {"method": "envelope", "delay_s": ms / 1e3} for ms in DELAYS_MS},
    "power": {"method": "power"},
    "power-short": {"method": "power", "smoothing_s": 0.05},
}
LABELS = [
    *(f"envelope, delay_s = {ms / 1e3:g}" for ms in DELAYS_MS),
    "power",
    "power, smoothing_s = 0.05",
]


def correlations(seed: int) -> Array:
    """Of each feature with the true amplitude of each lag ago."""
    scene = Scene(helmet(), 70, seed)
    rhythm = scene.rhythms([10], 0.07)
    amplitude = abs(scipy.signal.hilbert(rhythm[:, 0]))
    samples = rhythm @ scene.dipoles(PLACE[None], [[40e-9, 0, 0]]) + scene.uneven_noise()
    courses, fields = scene.waking_parts()
    streams = {"roi": {"method": "nulling", "regions": ["a"]}}
    region = {"center_mm": (1e3 * (ORIGIN + PLACE)).tolist(), "radius_mm": 10}
    out = offline.process(
        scene.raw(samples + courses @ fields),
        {
            "head": HEAD,
            "regions": {"a": region},
            "streams": streams | {name: keys | BAND for name, keys in FEATURES.items()},
        },
    )
    values = [
        out[name].get_data()[0, SCORED:] ** (0.5 if "power" in name else 1) for name in FEATURES
    ]
    past = [amplitude[SCORED - lag : len(amplitude) - lag] for lag in LAGS_MS]
    return np.asarray(np.corrcoef(values, past)[: len(values), len(values) :])


def main() -> None:
    mne.set_log_level("error")
    curves = np.mean([correlations(seed) for seed in SEEDS], axis=0)
    figure, (axes,) = panels(1, height=3.6)
    print("| Feature | With the present amplitude | At best |\n|---|---|---|")
    for label, curve in zip(LABELS, curves, strict=True):
        print(
            f"| {label} | {curve[0]:.2f} | {curve.max():.2f}, {LAGS_MS[curve.argmax()]} ms late |"
        )
        axes.plot(LAGS_MS, curve, "--" if "power" in label else "-", label=label)
    axes.set(xlabel="Delay (ms)", ylabel="Correlation with the amplitude then", ylim=(0, 1))
    axes.set_xlim(0, LAGS_MS[-1])
    PICTURE.write_bytes(finish(figure, "").png)


if __name__ == "__main__":
    main()
