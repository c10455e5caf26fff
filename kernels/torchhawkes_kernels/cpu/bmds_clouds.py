"""BMDS terms between two places, expanded to second order about their centroids.

A cloud is the events of one place, and a cell is those of them that share a fold key. For clouds whose
centroids are `c` apart, a pair's term f(|c + u|) becomes f + g·u + u'Hu/2, so the sum over pairs needs only
each cell's count, sum and scatter matrix. With e = c / |c|, g = f' e and H = (f' / |c|) I + bend e e', where
bend = f'' - f' / |c|. Lengths are in units of sigma throughout.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchhawkes_kernels.bmds_chunked import LOG_SQRT_TWO_PI
from torchhawkes_kernels.compiled import compiled

Array = NDArray[np.float64]

# The third-order term of a pair of clouds may have this standard deviation, in log units, were their events
# drawn afresh. It changes far less between nearby draws.
_THIRD_ORDER_BUDGET = 0.1


class Clouds(NamedTuple):
    """The layout of C clouds with K cells each, and room for their moments."""

    axes: tuple[int, ...]  # A tuple, because numba then knows D and unrolls the loops over it.
    starts: NDArray[np.int64]  # (C * K + 1,) the first event of each cell
    distances: Array  # (C, C)
    kept: Array  # (K, K)
    counts: Array  # (C, K)
    partner_counts: Array  # (C, K) the events of a cloud that an event with a given key is paired with
    centroids: Array  # (C, D)
    spreads: Array  # (C, 2) the largest offset, and the root of the sum of offsets to the sixth power
    sums: Array  # (C, K, D)
    partner_sums: Array  # (C, K, D)
    scatters: Array  # (C, K, D, D)
    forces: Array  # (C, K, D) an event's gradient is force + stiffness @ offset
    stiffnesses: Array  # (C, K, D, D)
    vectors: Array  # (2, D)


def make_clouds(starts: NDArray[np.int64], distances: Array, kept: Array, dim: int) -> Clouds:
    cells = (len(distances), len(kept))
    counts = np.diff(starts).reshape(cells).astype(np.float64)
    shapes = [(dim,), (2,), *[(len(kept), *[dim] * rank) for rank in (1, 1, 2, 1, 2)]]
    room = [np.zeros((len(distances), *shape)) for shape in shapes]
    return Clouds._make(
        [tuple(range(dim)), starts, distances, kept, counts, counts @ kept, *room, np.zeros((2, dim))]
    )


@compiled
def take_moments(clouds: Clouds, points: Array, offsets: Array, inverse_sigma: float) -> None:
    """Fill the moments, and `offsets` from the centroids, from `points` of shape (N, D)."""
    dim, (n_clouds, n_keys) = len(clouds.axes), clouds.counts.shape
    starts, centroids, sums, scatters = clouds.starts, clouds.centroids, clouds.sums, clouds.scatters
    sums.fill(0.0)
    scatters.fill(0.0)
    for p in range(n_clouds):
        first, last = starts[p * n_keys], starts[(p + 1) * n_keys]
        for a in range(dim):
            total = 0.0
            for i in range(first, last):
                total += points[i, a]
            centroids[p, a] = total * inverse_sigma / (last - first)
        largest = sixth = 0.0
        for k in range(n_keys):
            for i in range(starts[p * n_keys + k], starts[p * n_keys + k + 1]):
                square = 0.0
                for a in range(dim):
                    offset = points[i, a] * inverse_sigma - centroids[p, a]
                    offsets[i, a] = offset
                    square += offset * offset
                    sums[p, k, a] += offset
                    for b in range(a + 1):
                        scatters[p, k, a, b] += offset * offsets[i, b]
                largest = max(largest, square)
                sixth += square * square * square
            for a in range(dim):
                for b in range(a):
                    scatters[p, k, b, a] = scatters[p, k, a, b]
        clouds.spreads[p, 0], clouds.spreads[p, 1] = math.sqrt(largest), math.sqrt(sixth)
        for k in range(n_keys):
            for a in range(dim):
                total = 0.0
                for other in range(n_keys):
                    total += clouds.kept[k, other] * sums[p, other, a]
                clouds.partner_sums[p, k, a] = total


@compiled
def expand(clouds: Clouds, expanded: NDArray[np.bool_], log_sigma: float) -> tuple[float, float]:
    """Mark the pairs of clouds that are tight enough, and return their sum and its slope in log sigma."""
    dim, (n_clouds, n_keys) = len(clouds.axes), clouds.counts.shape
    starts, centroids, spreads, counts = clouds.starts, clouds.centroids, clouds.spreads, clouds.counts
    forces, stiffnesses, scatters = clouds.forces, clouds.stiffnesses, clouds.scatters
    direction, turned = clouds.vectors[0], clouds.vectors[1]
    forces.fill(0.0)
    stiffnesses.fill(0.0)
    inverse_sigma = math.exp(-log_sigma)
    value = sigma_slope = 0.0
    for first in range(n_clouds):
        for second in range(first + 1, n_clouds):
            square = 0.0
            for a in range(dim):
                direction[a] = centroids[first, a] - centroids[second, a]
                square += direction[a] * direction[a]
            z = math.sqrt(square)
            inverse = 1 / z
            residual = clouds.distances[first, second] * inverse_sigma - z
            cdf = 1 - 0.5 * math.erfc(z * math.sqrt(0.5))
            # The first three derivatives of log Phi, and then of the whole term.
            log_1 = math.exp(-0.5 * square - LOG_SQRT_TWO_PI) / cdf
            log_2 = -log_1 * (z + log_1)
            log_3 = -log_2 * (z + log_1) - log_1 * (1 + log_2)
            slope = residual - log_1
            bend = -1 - log_2 - slope * inverse

            size_first = starts[(first + 1) * n_keys] - starts[first * n_keys]
            size_second = starts[(second + 1) * n_keys] - starts[second * n_keys]
            skew = size_second * spreads[first, 1] + size_first * spreads[second, 1]
            tight = skew * (abs(bend) * inverse + abs(log_3)) < 6 * _THIRD_ORDER_BUDGET
            expanded[first, second] = tight and spreads[first, 0] + spreads[second, 0] < 0.5 * z
            if not expanded[first, second]:
                continue

            # Over the pairs: their number, and the sums of e·u, |u|² and (e·u) u, which is `turned`.
            pairs = along = trace = 0.0
            for a in range(dim):
                direction[a] *= inverse
                turned[a] = 0.0
            for p, q, sign in ((first, second, 1.0), (second, first, -1.0)):
                for k in range(n_keys):
                    partners = clouds.partner_counts[q, k]
                    own_along = partner_along = 0.0
                    for a in range(dim):
                        own_along += direction[a] * clouds.sums[p, k, a]
                        partner_along += direction[a] * clouds.partner_sums[q, k, a]
                    pairs += 0.5 * partners * counts[p, k]
                    along += sign * partners * own_along
                    pull = sign * partners * slope - bend * partner_along
                    for a in range(dim):
                        own, partner = clouds.sums[p, k, a], clouds.partner_sums[q, k, a]
                        trace += partners * scatters[p, k, a, a] - own * partner
                        forces[p, k, a] += pull * direction[a] - slope * inverse * partner
                        stiffnesses[p, k, a, a] += partners * slope * inverse
                        total, weight = 0.0, partners * bend * direction[a]
                        for b in range(dim):
                            total += scatters[p, k, a, b] * direction[b]
                        for b in range(a + 1):
                            stiffnesses[p, k, a, b] += weight * direction[b]
                        turned[a] += partners * total - own * partner_along
            radial = 0.0
            for a in range(dim):
                radial += direction[a] * turned[a]

            shift = along + 0.5 * (trace - radial) * inverse
            term = -log_sigma - LOG_SQRT_TWO_PI - 0.5 * residual * residual - math.log(cdf)
            value += pairs * term + shift * slope - 0.5 * radial * (1 + log_2)
            sigma_slope += pairs * (residual * residual - 1 + z * log_1)
            sigma_slope += shift * (log_1 + z * log_2 - 2 * residual) + radial * (1 + log_2 + 0.5 * z * log_3)
            # H changes with the centroids, of which every event carries an equal share.
            pull = 0.5 * (bend * inverse * (trace - 3 * radial) - log_3 * radial)
            for a in range(dim):
                force = pull * direction[a] + bend * inverse * turned[a]
                for k in range(n_keys):
                    forces[first, k, a] += force / size_first
                    forces[second, k, a] -= force / size_second
    return value, sigma_slope


@compiled
def spread_forces(clouds: Clouds, offsets: Array, gradient: Array, inverse_sigma: float) -> None:
    """Add the gradient of the expanded terms to each event's row of `gradient`."""
    dim, (n_clouds, n_keys) = len(clouds.axes), clouds.counts.shape
    for p in range(n_clouds):
        for k in range(n_keys):
            for i in range(clouds.starts[p * n_keys + k], clouds.starts[p * n_keys + k + 1]):
                for a in range(dim):
                    total = clouds.forces[p, k, a]
                    for b in range(dim):
                        total += clouds.stiffnesses[p, k, max(a, b), min(a, b)] * offsets[i, b]
                    gradient[i, a] += total * inverse_sigma
