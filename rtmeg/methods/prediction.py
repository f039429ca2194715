"""Predict each channel from the others, to find and replace what no magnetic field explains.

Any real field, from the brain or from interference, reaches many sensors. A flux jump or a
broken channel does not, so it shows as a large error in that channel's prediction alone.
"""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array
from rtmeg.methods.twins import twinned

JUMP = 25.0
"""Prediction error, in standard deviations, from which a channel is examined."""
FEW = 6
"""Interference close to the sensors can nearly fit into more channels than this."""
DWARFED = 2e-3
"""A few channels that leave only this share have jumped, and the rest is judged without them."""
GROUP, GROUP_JUMP = 8, 15.0
"""A jump still stands out in the sum of a few scores, which costs far less to compute."""
MOST_PRODUCTS, SHORT_LIST = 1e7, 8
"""Where scoring a block would take more, only the few samples with the highest sums are scored."""


@twinned
def largest_score(samples: Array, mean: Array, filters: Array) -> float:
    scores = np.subtract(samples, mean, out=np.empty(samples.shape, np.float32)) @ filters.T
    return float(max(scores.max(), -scores.min()))


@dataclass(frozen=True)
class Predictor:
    """A Gaussian model of the channels."""

    mean: Array
    precision: Array
    """Inverse covariance; rows and columns of channels left out of the model are zero."""
    scores: Array
    """Each row turns a centred sample into a prediction error in standard deviations; float32."""
    group_scores: Array
    """The same for sums over groups of channels."""
    spread: Array
    """Standard deviation of each channel's prediction error; 0 for those left out."""

    def explains(self, samples: Array) -> bool:
        """Whether `oddest` finds nothing, however the `samples` are cut."""
        return (
            largest_score(samples, self.mean, self.group_scores) < GROUP_JUMP
            or largest_score(samples, self.mean, self.scores) < JUMP
        )

    def oddest(self, samples: Array) -> int | None:
        """The sample in which a channel strays most, if that is by `JUMP` deviations."""
        if largest_score(samples, self.mean, self.group_scores) < GROUP_JUMP:
            return None
        centred, rows = (samples - self.mean).astype(np.float32), np.arange(len(samples))
        if len(rows) * self.scores.size > MOST_PRODUCTS:
            rows = abs(centred @ self.group_scores.T).max(1).argsort()[-SHORT_LIST:]
        scores = abs(centred[rows] @ self.scores.T).max(1)
        return int(rows[scores.argmax()]) if scores.max() >= JUMP else None

    def errors(self, centred: Array, channels: list[int]) -> Array:
        """By how much `channels` differ from what all the other channels predict."""
        own = self.precision[np.ix_(channels, channels)]
        errors: Array = np.linalg.solve(own, (centred @ self.precision[:, channels]).T).T
        return errors

    def culprits(self, centred: Array) -> list[int]:
        """The few channels that alone account for one odd sample; none if it is a field."""
        spread, most = self.spread, len(centred) // 12 + 1
        pull = self.precision @ centred
        distance = start = float(centred @ pull)
        pull *= spread
        diagonal = np.diagonal(self.precision) * spread**2
        found: list[int] = []
        columns, certain = np.empty((most, len(centred))), 0
        for count in range(most):
            gains = pull**2 / np.where(diagonal > 1e-6, diagonal, np.inf)
            worst = int(gains.argmax())
            if gains[worst] < JUMP**2:
                break
            column = self.precision[worst] * spread * spread[worst]
            column -= columns[:count, worst] @ columns[:count]
            column /= np.sqrt(column[worst])
            pull -= column * (pull[worst] / column[worst])
            diagonal -= column**2
            distance -= gains[worst]
            found.append(worst)
            columns[count] = column
            if len(found) - certain <= FEW and distance < DWARFED * start:
                certain, start = len(found), distance
        unexplained = 0.02 if len(found) - certain <= FEW else 1e-4
        return found if distance < 2 * len(centred) + unexplained * start else found[:certain]


def fit_predictor(mean: Array, cov: Array, used: Array, noise: Array) -> Predictor:
    """Model the channels of the mask `used`; `noise` is each one's nominal noise level."""
    scale = np.where(used, 1 / noise, 0)
    scales = np.outer(scale, scale)
    scaled = cov * scales
    # The floor keeps channels that were themselves predicted from looking perfectly predictable.
    level = _noise_level(scaled[np.ix_(used, used)])
    scaled[np.diag_indices(len(cov))] += 0.3 * level + 1e-13 * np.trace(scaled) + 1e-6
    precision = np.linalg.inv(scaled) * scales
    spread = np.zeros(len(cov))
    spread[used] = np.diag(precision)[used] ** -0.5
    scores = (precision * spread).T.astype(np.float32, "C")
    groups = np.pad(scores, [(0, -len(cov) % GROUP), (0, 0)]).reshape(GROUP, -1, len(cov)).sum(0)
    return Predictor(np.array(mean, float), precision, scores, groups, spread)


def _noise_level(cov: Array) -> float:
    """The typical variance of a channel given a few dozen others."""
    step = max(1, len(cov) // 60)
    part = cov[::step, ::step]
    part = part + (1e-9 * np.trace(part) / len(part) + 1e-30) * np.eye(len(part))
    return float(np.median(1 / np.diag(np.linalg.inv(part))))
