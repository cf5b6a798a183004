"""The barnacles mating optimiser, as Vellingiri et al. give it, and random search to measure it against."""

from collections.abc import Callable

import numpy as np

from streamer.estimation.model.terms import Array

Cost = Callable[[Array], float]

# Parents whose ranks differ by up to this share of the population can mate. The paper gives no value.
REACH = 0.7


def barnacles(cost: Cost, low: Array, high: Array, population: int, generations: int, seed: int) -> tuple[Array, float]:
    """The best point and its cost, after population x (generations + 1) calls."""
    rng = np.random.default_rng(seed)
    points, costs = np.empty((0, len(low))), np.empty(0)
    young = rng.uniform(low, high, (population, len(low)))
    for _ in range(generations + 1):
        points, costs = np.vstack([points, young]), np.append(costs, [cost(point) for point in young])
        fittest = np.argsort(costs, kind="stable")[:population]
        points, costs = points[fittest], costs[fittest]
        dads, mums, p = rng.permutation(population), rng.permutation(population), rng.random((population, 1))
        mated = p * points[dads] + (1 - p) * points[mums]
        # Out of reach, the mother is scaled at random. That pulls towards 0, which flatters it on test functions.
        cast = rng.random((population, 1)) * points[mums]
        young = np.clip(np.where((np.abs(dads - mums) <= REACH * population)[:, None], mated, cast), low, high)
    return points[0], float(costs[0])


def random_search(
    cost: Cost, low: Array, high: Array, population: int, generations: int, seed: int
) -> tuple[Array, float]:
    """The same budget, spent on uniform draws."""
    points = np.random.default_rng(seed).uniform(low, high, (population * (generations + 1), len(low)))
    costs = [cost(point) for point in points]
    return points[np.argmin(costs)], min(costs)
