"""The BMDS pass on the CPU: exact, or approximate for steering trajectories."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes_kernels.bmds_chunked import LOG_SQRT_TWO_PI
from torchhawkes_kernels.compiled import compiled
from torchhawkes_kernels.cpu import bmds_clouds, threads
from torchhawkes_kernels.cpu.bmds_pairs import PADDING, Pairs, sum_pairs
from torchhawkes_kernels.cpu.tiles import _aligned_zeros as aligned_zeros

_BLOCK_ROWS = 64
_EVENTS_PER_SHARE = 300
# Expanding two places costs about as much as a few hundred pairs, so only a few small ones are worth it.
_CLOUD_SIZE, _SMALL_CLOUDS = 16, 64
# Coordinates are measured from one event, or, for the pairs within a cloud, from its centroid.
_COMMON_FRAME, _CLOUD_FRAME = range(2)


class CpuBmdsSum:
    """A `BmdsSum` for CPU tensors. It keeps scratch memory, so each Python thread needs its own.

    Events are sorted by place, small places first, and then by key. If `approximate`, the last places are
    clouds, pairs of which are expanded whenever they are tight, and all other pairs are summed in float32.
    """

    def __init__(
        self,
        places: Tensor,
        distances: Tensor,
        keys: Tensor,
        kept: Tensor,
        dtype: torch.dtype,
        approximate: bool,
    ) -> None:
        self._dtype = np.float32 if approximate or dtype == torch.float32 else np.float64
        self._distances, self._kept = np.ascontiguousarray(distances.numpy()), kept.numpy()
        sizes = np.bincount(places.numpy())
        by_size = np.argsort(sizes, kind="stable")
        cells = np.argsort(by_size)[places.numpy()] * len(kept) + keys.numpy()
        self._order = np.argsort(cells, kind="stable")
        self._places, self._keys = places.numpy()[self._order], keys.numpy()[self._order]
        starts = np.searchsorted(cells[self._order], np.arange(len(sizes) * len(kept) + 1))

        n_clouds = max(min((sizes > 1).sum(), _SMALL_CLOUDS), (sizes >= _CLOUD_SIZE).sum())
        first_cloud = len(sizes) - n_clouds if approximate else len(sizes)
        self._cloud_places, self._cloud_starts = by_size[first_cloud:], starts[first_cloud * len(kept) :]
        self._blocks = _list_blocks(starts, len(kept), first_cloud)
        self._prepared_for = (0, 0)

    def __call__(self, locations: Tensor, log_sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        points = np.asarray(locations.numpy(force=True), np.float64).take(self._order, axis=0)
        log_scale = log_sigma.item()
        if not abs(log_scale) < 300:
            log_scale = math.nan
        sigma = math.exp(log_scale)
        team = threads.team(len(points) // _EVENTS_PER_SHARE)
        if self._prepared_for != (points.shape[1], team[2]):
            self._prepare(points.shape[1], team[2])
        pairs, clouds = self._pairs, self._clouds

        value = sigma_slope = 0.0
        gradient = np.zeros(points.shape)
        _set_frame(pairs.frames[_COMMON_FRAME], points, points[-1], 1.0)
        if len(self._cloud_places):
            offsets = np.zeros(points.shape)
            bmds_clouds.take_moments(clouds, points, offsets, 1 / sigma)
            value, sigma_slope = bmds_clouds.expand(clouds, self._expanded, log_scale)
            bmds_clouds.spread_forces(clouds, offsets, gradient, 1 / sigma)
            _set_frame(pairs.frames[_CLOUD_FRAME], offsets, np.zeros(points.shape[1]), sigma)
        sum_pairs(team, pairs, sigma)

        count, squares, log_cdfs, slopes = pairs.totals.sum(axis=0).tolist()
        value -= count * (log_scale + LOG_SQRT_TWO_PI) + 0.5 * squares / sigma**2 + log_cdfs
        sigma_slope += squares / sigma**2 + slopes / sigma - count
        result = np.empty(points.shape)
        _collect(result, self._order, gradient, pairs.forces, sigma**-2)
        return (
            torch.from_numpy(np.array(value)),
            torch.from_numpy(result),
            torch.from_numpy(np.array(sigma_slope)),
        )

    def _prepare(self, dim: int, shares: int) -> None:
        n_clouds = len(self._cloud_places)
        table = self._distances[np.ix_(self._cloud_places, self._cloud_places)]
        self._clouds = bmds_clouds.make_clouds(self._cloud_starts, table, self._kept.astype(np.float64), dim)
        # An odd multiple, or the axes could all compete for the same sets of the cache.
        length = (-(-len(self._order) // PADDING) | 1) * PADDING
        self._pairs = Pairs(
            axes=tuple(range(dim)),
            blocks=self._blocks,
            skipped=np.zeros(n_clouds**2 + 1, np.int8),
            places=self._places,
            keys=self._keys,
            distances=self._distances,
            absences=np.where(self._kept, 0.0, np.nan),
            frames=aligned_zeros((2, dim, length), self._dtype),
            forces=aligned_zeros((shares, dim, length), self._dtype),
            totals=np.zeros((shares, 4)),
        )
        self._expanded = self._pairs.skipped[1:].view(np.bool_).reshape(n_clouds, n_clouds)
        self._prepared_for = (dim, shares)

    def __getstate__(self) -> dict[str, Any]:
        # A copy would lose the scratch's alignment, and the memory that `_expanded` shares with it.
        return self.__dict__ | {"_prepared_for": (0, 0)}


def _list_blocks(starts: NDArray[np.int64], n_keys: int, first_cloud: int) -> NDArray[np.int64]:
    """Cover each pair once, given the first event of each cell. Entry 0 of `skipped` is never set."""
    cloud_starts = starts[first_cloud * n_keys :: n_keys].tolist()
    n_clouds, blocks = len(cloud_starts) - 1, []
    for cell in np.flatnonzero(np.diff(starts)).tolist():
        cloud = cell // n_keys - first_cloud
        for first in range(starts[cell], starts[cell + 1], _BLOCK_ROWS):
            rows = first, min(first + _BLOCK_ROWS, starts[cell + 1])
            if cloud < 0:
                blocks.append((*rows, first, starts[-1], _COMMON_FRAME, 0))
                continue
            blocks.append((*rows, first, cloud_starts[cloud + 1], _CLOUD_FRAME, 0))
            blocks.extend(
                (*rows, *cloud_starts[other : other + 2], _COMMON_FRAME, 1 + cloud * n_clouds + other)
                for other in range(cloud + 1, n_clouds)
            )
    return np.array(blocks, np.int64)


@compiled
def _set_frame(frame: NDArray[Any], points: NDArray[Any], origin: NDArray[Any], scale: float) -> None:
    for axis in range(len(origin)):
        for event in range(len(points)):
            frame[axis, event] = (points[event, axis] - origin[axis]) * scale


@compiled
def _collect(
    result: NDArray[Any], order: NDArray[Any], gradient: NDArray[Any], forces: NDArray[Any], scale: float
) -> None:
    """Add each share's forces to `gradient`, and write that to `result` in the caller's order."""
    for share in range(len(forces)):
        for axis in range(result.shape[1]):
            for event in range(len(order)):
                gradient[event, axis] += forces[share, axis, event] * scale
    for event in range(len(order)):
        for axis in range(result.shape[1]):
            result[order[event], axis] = gradient[event, axis]
