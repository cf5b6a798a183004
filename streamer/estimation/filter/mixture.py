"""Gaussian mixture priors, for states that are usually about 0 and now and then large: a jump, an offset, a scale.

The filter gives each a wide prior. What it would believe under the narrow one follows exactly from one more
measurement, "it is 0", and how likely that measurement is gives the odds between the two (the Savage-Dickey ratio).
So one filter does the work of a bank of eight.
"""

from dataclasses import dataclass
from math import erfc, exp, pi, sqrt

import numpy as np

from streamer.estimation.kernel import Array

Moments = tuple[list[float], list[list[float]]]
# Far above 100 both densities underflow, and the answer is "full".
TINY = 1e-300
# A narrow prior of exactly 0 would divide by 0 once the filter is certain too.
MIN_VARIANCE = 1e-12
# For `limit`: the standard deviations, and the distance over which the weight fades. Chosen by cross-validation.
LIMIT_SIGMAS, LIMIT_WIDTH = 2.0, 1.5


@dataclass(slots=True)
class MixturePrior:
    """A state whose prior is N(0, narrow) with probability `weight`, and otherwise N(0, wide)."""

    state: int
    wide_variance: float
    narrow_variance: float
    weight: float
    start: bool = False
    """Makes it the SOC at a start, which is 100 if the battery was just charged, and otherwise anywhere below."""
    age_s: float = 0.0
    limit: float | None = None
    """However high the weight, it fades once the evidence is both this far off and LIMIT_SIGMAS from 0."""

    def pull(self, mean: float, variance: float) -> tuple[float, float]:
        """With c the state's column of the covariance: mean -= first c, and covariance -= second c c'."""
        narrow, distance, total = self._odds(mean, variance)
        shift = distance / total
        return narrow * shift, narrow / total - narrow * (1 - narrow) * shift * shift

    def chance_of_wide(self, mean: float, variance: float) -> float:
        """How likely it is by now that the quantity is not about 0."""
        return 1 - self._odds(mean, variance)[0]

    def _odds(self, mean: float, variance: float) -> tuple[float, float, float]:
        """The chance of the narrow prior, the distance from its centre, and the variance of that distance."""
        if self.wide_variance <= self.narrow_variance:
            return 0.0, 0.0, 1.0
        pseudo = self.narrow_variance / (1 - self.narrow_variance / self.wide_variance) + MIN_VARIANCE
        total = max(variance, 0.0) + pseudo
        if not self.start:
            wide_density = 1 / sqrt(2 * pi * (self.wide_variance + pseudo))
        else:
            wide_density = erfc((mean - 100) / sqrt(2 * total)) / 2 / 100
            mean -= 100
        narrow_density = exp(-mean * mean / total / 2) / sqrt(2 * pi * total)
        narrow = self.weight * narrow_density + TINY
        if self.limit:
            narrow *= erfc((abs(mean) - max(self.limit, LIMIT_SIGMAS * sqrt(total))) / LIMIT_WIDTH) ** 2 / 4
        return narrow / (narrow + (1 - self.weight) * wide_density), mean, total


def weigh(mean: list[float], covariance: list[list[float]], priors: list[MixturePrior]) -> Moments:
    """The moments of the mixture, one prior at a time. In lists, which are faster than arrays at this size."""
    mean, covariance = mean.copy(), [row.copy() for row in covariance]
    for prior in priors:
        c = covariance[prior.state].copy()
        shift, shrink = prior.pull(mean[prior.state], c[prior.state])
        if shift or shrink:
            for k, row in enumerate(covariance):
                mean[k] -= shift * c[k]
                factor = shrink * c[k]
                for j in range(k + 1):
                    row[j] -= factor * c[j]
                    covariance[j][k] = row[j]
    return mean, covariance


def settle(mean: Array, covariance: Array, prior: MixturePrior) -> tuple[Array, Array]:
    """The same for the whole state and one prior, which is then closed."""
    c = covariance[prior.state]
    shift, shrink = prior.pull(float(mean[prior.state]), float(c[prior.state]))
    return mean - shift * c, covariance - shrink * np.outer(c, c)
