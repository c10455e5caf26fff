"""Sums over earlier events of a kernel that decays exponentially or as a power, in time and in space."""

import math

import numpy as np
import torch
from torch import Tensor

from torchhawkes_kernels.neighbours import decay_passes as passes
from torchhawkes_kernels.neighbours.decays import Decays
from torchhawkes_kernels.neighbours.windows import PADDING, Windows


class DecaySum:
    """S_i = the sum of the kernel `Decays` over the events strictly before i, on the CPU.

    All tensors in and out are float64, in the caller's order, and carry no autograd history. Each result
    is a function of that call's arguments alone.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        self._real = np.float32 if dtype == torch.float32 else np.float64
        self._windows = Windows()

    @np.errstate(all="ignore")
    def forward(self, times: Tensor, locations: Tensor, decays: Decays, log_levels: Tensor) -> Tensor:
        """Return log S, shape (N,). Terms below their child's entry in `log_levels` may be skipped."""
        self._decays, windows, count = decays, self._windows, len(times)
        lags, reaches = decays.reach(decays.log_peak.max() - log_levels)
        windows.update(times, locations, lags.numpy())
        parents = np.zeros((2, count + PADDING), self._real)
        parents[passes.PEAK, :count] = self._by_rank(decays.log_peak) / math.log(2)
        parents[passes.RATE, :count] = self._by_rank(decays.space_rate)
        shared = decays.time_rate, decays.time_power, decays.space_power
        self._inputs = (
            *(windows.points, windows.starts, windows.stops, parents, self._by_rank(reaches)),
            *(0.0 if number is None else number.item() for number in shared),
            (0,) * locations.shape[1],
        )
        self._peaks, self._sums, log_sums = np.empty((3, count))
        passes.forward(self._inputs, np.empty_like(parents[0]), self._peaks, self._sums)
        log_sums[windows.order] = self._peaks * math.log(2) + np.log(self._sums)
        return torch.from_numpy(log_sums)

    @np.errstate(all="ignore")
    def backward(self, weights: Tensor) -> tuple[Decays, Tensor]:
        """Differentiate sum(weights * log S) of the latest `forward`, for the decays and the locations."""
        decays, order, points = self._decays, self._windows.order, self._windows.points
        by_rank, shared = np.zeros((passes.AXES + len(points) - 1, points.shape[1]), self._real), np.zeros(3)
        factors = self._by_rank(weights) / np.maximum(self._sums, 0.5)
        passes.backward(self._inputs, self._peaks, factors, by_rank, shared)
        by_event = np.empty((len(order), len(by_rank)))
        by_event[order] = by_rank[:, : len(order)].T
        gradients = torch.from_numpy(by_event)
        for_time_rate, for_time_power, for_space_power = torch.from_numpy(shared).unbind()
        for_decays = Decays(
            gradients[:, passes.PEAK].sum_to_size(decays.log_peak.shape),
            for_time_rate / decays.time_rate,
            gradients[:, passes.RATE].sum_to_size(decays.space_rate.shape) / decays.space_rate,
            None if decays.time_power is None else for_time_power,
            None if decays.space_power is None else for_space_power,
        )
        return for_decays, gradients[:, passes.AXES :].contiguous()

    def _by_rank(self, values: Tensor) -> np.ndarray:
        return values.numpy()[self._windows.order] if values.ndim else values.numpy()
