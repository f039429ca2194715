"""The phase that a rhythm really had at some moments, once the samples after them have come."""

from collections import deque

import numpy as np

from rtmeg.arrays import Array
from rtmeg.core.abilities import Pulse
from rtmeg.features.envelope.analytic import Gain

REACH, MOST_S = 2.0, 5.0
"""The filter sees so many seconds to either side, over the band's width in Hz, up to a limit."""


def circular(phases_deg: Array) -> tuple[float, float]:
    """The mean from 0 to 360 and the circular standard deviation, in degrees."""
    mean = np.exp(1j * np.radians(phases_deg)).mean()
    spread = np.sqrt(2 * np.log(1 / np.clip(abs(mean), 1e-9, 1)))
    return float(np.degrees(np.angle(mean)) % 360), float(np.degrees(spread))


class Hindsight:
    """A symmetric filter with the `gain` within the band, which is applied only at the pulses."""

    def __init__(
        self, band_hz: tuple[float, float], sfreq: float, gain: Gain, lead_s: float, age_s: float
    ) -> None:
        """Pulses aim `lead_s` ahead, and are sent up to `age_s` late."""
        self._sfreq, self._lead = sfreq, round(lead_s * sfreq)
        self._reach = reach = round(min(MOST_S, REACH / (band_hz[1] - band_hz[0])) * sfreq)
        self._after = reach + max(self._lead, round(age_s * sfreq)) + 1
        freqs, lags = np.linspace(*band_hz, 64), np.arange(reach, -reach - 1, -1) / sfreq
        waves = np.exp(2j * np.pi * np.outer(lags, freqs))
        self._kernel = waves @ gain(freqs) * np.hamming(len(lags))
        self._pending: deque[tuple[int, Pulse]] = deque()
        self._blocks: deque[Array] = deque()
        self._first = self._end = self._spoilt = 0

    def expect(self, sample: int, pulse: Pulse) -> None:
        self._pending.append((sample, pulse))

    def add(self, samples: Array, sound: bool) -> list[Pulse]:
        """Take the rhythm's next samples, and give the pulses that can now be judged."""
        self._blocks.append(samples.copy())
        self._end += len(samples)
        self._spoilt = self._spoilt if sound else self._end
        judged = []
        while self._pending and self._pending[0][0] + self._after <= self._end:
            judged.append(self._judge(*self._pending.popleft()))
        while self._first + len(self._blocks[0]) < self._end - self._after - self._reach:
            self._first += len(self._blocks.popleft())
        return judged

    def _judge(self, sample: int, pulse: Pulse) -> Pulse:
        if sample - self._reach < self._spoilt:
            return pulse
        samples = np.concatenate(self._blocks)

        def phase(ahead: int) -> float:
            start = sample + ahead - self._reach - self._first
            near = samples[start : start + len(self._kernel)]
            return float(np.degrees(np.angle(self._kernel @ (near - near.mean()))) % 360)

        sent = round(max(0, pulse.age_s) * self._sfreq)
        return pulse._replace(phase_deg=phase(self._lead), sent_deg=phase(sent))
