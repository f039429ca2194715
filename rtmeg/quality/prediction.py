"""Predict each channel from the others, to find and replace what no magnetic field explains.

Any real field, from the brain or from interference, reaches many sensors. A flux jump or a
broken channel does not, so it shows as a large error in that channel's prediction alone.
"""

from dataclasses import dataclass

import numpy as np

from rtmeg.arrays import Array

JUMP = 25.0
"""Prediction error, in standard deviations, from which a channel is examined."""
FEW = 6
"""Interference close to the sensors can nearly fit into more channels than this."""
DWARFED = 2e-3
"""A few channels that leave only this share have jumped, and the rest is judged without them."""
APART = 5.0
"""Channels that step together, and this many times as far as any other, have all been reset."""
GROUP, GROUP_JUMP = 8, 15.0
"""A jump still stands out in the sum of a few scores, which costs far less to compute."""
MOST_PRODUCTS, SHORT_LIST = 1e7, 8
"""Where scoring a block would take more, only the few samples with the highest sums are scored."""
FLOOR = 0.3
"""This share of the noise's variance is added, or channels that were themselves predicted would
look perfectly predictable."""


def strays(
    centred: Array, precision: Array, spread: Array, most: int, limit: float
) -> tuple[Array, Array]:
    """Leaves out the worst channel of one sample (1, channels), while any strays by `limit`.

    Returns those channels, and the squared Mahalanobis distance at first and after each.
    """
    pull = precision @ centred[0]
    distances = [float(centred[0] @ pull)]
    pull *= spread
    diagonal = np.diagonal(precision) * spread**2
    found, columns = [], np.empty((most, len(spread)))
    for count in range(most):
        gains = pull**2 / np.where(diagonal > 1e-6, diagonal, np.inf)
        worst = int(gains.argmax())
        if gains[worst] < limit**2:
            break
        column = precision[worst] * spread * spread[worst]
        column -= columns[:count, worst] @ columns[:count]
        column /= np.sqrt(column[worst])
        pull -= column * (pull[worst] / column[worst])
        diagonal -= column**2
        distances.append(distances[-1] - gains[worst])
        found.append(worst)
        columns[count] = column
    return np.array(found, np.int64), np.array(distances)


@dataclass(frozen=True)
class Predictor:
    """A Gaussian model of the channels."""

    mean: Array
    precision: Array
    """Inverse covariance; rows and columns of channels left out of the model are zero."""
    scores: Array
    """Each row turns a centred sample into a prediction error in standard deviations; float32."""
    group_scores: Array
    """Each column does the same for the sum over a group of channels."""
    spread: Array
    """Standard deviation of each channel's prediction error; 0 for those left out."""

    def oddest(self, samples: Array) -> int | None:
        """The sample in which a channel strays most, if that is by `JUMP` deviations."""
        centred = (samples - self.mean).astype(np.float32)
        sums = abs(centred @ self.group_scores)
        if sums.item(sums.argmax()) < GROUP_JUMP:
            return None
        rows = np.arange(len(samples))
        if len(rows) * self.scores.size > MOST_PRODUCTS:
            rows = sums.max(1).argsort()[-SHORT_LIST:]
        scores = abs(centred[rows] @ self.scores.T).max(1)
        return int(rows[scores.argmax()]) if scores.max() >= JUMP else None

    def errors(self, centred: Array, channels: list[int]) -> Array:
        """By how much `channels` differ from what all the other channels predict."""
        own = self.precision[np.ix_(channels, channels)]
        errors: Array = np.linalg.solve(own, (centred @ self.precision[:, channels]).T).T
        return errors

    def culprits(self, centred: Array) -> list[int]:
        """The few channels that alone account for one odd sample; none if it is a field."""
        most = len(centred) // 12 + 1
        channels, distances = strays(centred[None], self.precision, self.spread, most, JUMP)
        found: list[int] = channels.tolist()
        certain, start = 0, float(distances[0])
        for count, distance in enumerate(distances.tolist()):
            if count - certain <= FEW and distance < DWARFED * start:
                certain, start = count, distance
        unexplained = 0.02 if len(found) - certain <= FEW else 1e-4
        return found if distance < 2 * len(centred) + unexplained * start else found[:certain]

    def stepped(self, centred: Array, change: Array) -> list[int]:
        """The same for more channels, up to half, by their `change` in units of their noise.

        A field falls off by degrees from the sensors in which it is strongest.
        """
        order = np.argsort(-abs(change))[: np.count_nonzero(self.spread) // 2 + 1]
        sizes = abs(change[order])
        apart = np.flatnonzero((sizes[:-1] > APART * sizes[1:]) & (sizes[:-1] > JUMP))
        if not apart.size or apart[-1] < len(centred) // 12:
            return []
        found: list[int] = [c for c in order[: apart[-1] + 1].tolist() if self.spread[c]]
        rest = centred.copy()
        rest[found] -= self.errors(centred[None], found)[0]
        return found if abs(self.scores @ rest).max() < JUMP else []


def fit_predictor(mean: Array, cov: Array, used: Array, noise: Array) -> Predictor:
    """Model the channels of the mask `used`; `noise` is each one's nominal noise level."""
    scale = np.where(used, 1 / noise, 0)
    scales = np.outer(scale, scale)
    scaled = cov * scales
    level = _noise_level(scaled[np.ix_(used, used)])
    scaled[np.diag_indices(len(cov))] += FLOOR * level + 1e-13 * np.trace(scaled) + 1e-6
    precision = np.linalg.inv(scaled) * scales
    spread = np.zeros(len(cov))
    spread[used] = np.diag(precision)[used] ** -0.5
    scores = (precision * spread).T.astype(np.float32, "C")
    return Predictor(np.array(mean, float), precision, scores, _grouped(scores), spread)


def independent_predictor(mean: Array, used: Array, noise: Array) -> Predictor:
    """`fit_predictor` for channels that share nothing. It is quick enough for the block path."""
    spread = np.sqrt(1 + FLOOR) * noise
    scale = np.where(used, 1 / spread, 0)
    scores = np.diag(scale.astype(np.float32))
    mean = np.array(mean, float)
    return Predictor(mean, np.diag(scale**2), scores, _grouped(scores), spread * used)


def _grouped(scores: Array) -> Array:
    size = len(scores)
    padded = np.pad(scores, [(0, -size % GROUP), (0, 0)])
    return np.ascontiguousarray(padded.reshape(GROUP, -1, size).sum(0).T)


def _noise_level(cov: Array) -> float:
    """The typical variance of a channel given a few dozen others."""
    step = max(1, len(cov) // 60)
    part = cov[::step, ::step]
    part = part + (1e-9 * np.trace(part) / len(part) + 1e-30) * np.eye(len(part))
    return float(np.median(1 / np.diag(np.linalg.inv(part))))
