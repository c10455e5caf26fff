"""The order of events in memory and the pruning rule, which the CPU and Triton back ends share.

A term is exp(-distance), where distance is r²/2 + s²/2 for the smoother and r²/2 + |s| for the trigger.
The gaps between two bounding boxes give a lower bound on the distance of every pair across them.
"""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes_kernels.compiled import compiled
from torchhawkes_kernels.pair_sum import Kind

# The distance at which pairs are commonly dropped. It sets the shape of tiles, never their accuracy.
_TYPICAL_REACH = 20.0


def base_reach(count: int, tolerance: float) -> float:
    """Return log(count / tolerance), the reach of an event whose rate is 1; infinite for tolerance 0.

    If L is at most an event's S + floor, then its terms at distances beyond `base_reach - log(L)` are
    each at most `tolerance * L / count`, and so add up to at most `tolerance * (S + floor)`.
    """
    return math.log(count) - math.log(tolerance) if tolerance > 0 else math.inf


def event_order(
    kind: Kind, times: Tensor, locations: Tensor, log_scales: Tensor, tile_size: int
) -> NDArray[np.int64]:
    """Return a permutation in which each aligned run of `tile_size * 2**k` events is a compact kd cell."""
    points = np.column_stack([times.numpy(force=True), locations.numpy(force=True)]).astype(np.float64)
    points = np.nan_to_num(points).clip(-1e100, 1e100)
    space_scale, time_scale = np.exp(np.nan_to_num(log_scales.numpy(force=True)).clip(-80, 80))
    radius = math.sqrt(2 * _TYPICAL_REACH)
    points[:, 1:] /= space_scale * radius
    points[:, 0] /= time_scale * (radius if kind == "smoother" else _TYPICAL_REACH)
    if kind == "trigger" and points[:, 1:].std(axis=0).max() < 0.25:
        # Space separates next to nothing, and tiles that do not overlap in time are the cheapest to sum.
        return np.argsort(points[:, 0], kind="stable")
    order = np.arange(len(points), dtype=np.int64)
    _kd_sort(points, order, tile_size)
    return order


@compiled
def _kd_sort(points: NDArray[np.float64], order: NDArray[np.int64], tile_size: int) -> None:
    """Halve cells across their widest axis, in place, until each holds one tile."""
    count, axes = points.shape
    half = tile_size
    while 2 * half < count:
        half *= 2
    while half >= tile_size:
        for start in range(0, count - half, 2 * half):
            first, last, middle = start, min(start + 2 * half, count) - 1, start + half
            axis, widest = 0, 0.0
            for candidate in range(axes):
                # The variance, unlike the range, is not set by one outlier.
                total = squares = 0.0
                for row in range(first, last + 1):
                    offset = points[row, candidate] - points[first, candidate]
                    total += offset
                    squares += offset * offset
                spread = squares - total * total / (last + 1 - first)
                if spread > widest:
                    axis, widest = candidate, spread
            while first < last:  # Hoare's selection
                pivot, left, right = points[middle, axis], first, last
                while left <= right:
                    while points[left, axis] < pivot:
                        left += 1
                    while points[right, axis] > pivot:
                        right -= 1
                    if left <= right:
                        order[left], order[right] = order[right], order[left]
                        for a in range(axes):
                            points[left, a], points[right, a] = points[right, a], points[left, a]
                        left += 1
                        right -= 1
                if right < middle:
                    first = left
                if middle < left:
                    last = right
        half //= 2
