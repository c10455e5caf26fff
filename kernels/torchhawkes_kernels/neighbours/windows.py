"""Events in time order on the CPU, each with the run of earlier events that is within its reach."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes_kernels.compiled import compiled
from torchhawkes_kernels.neighbours.pair_list import TimeOrder, time_order

# Spare columns, so that the widest vector can be loaded from the last event.
PADDING = 16


class Windows:
    """The event of rank i is `order[i]`, at `points[:, i]`. It reaches the ranks `starts[i]:stops[i]`."""

    _sorted: TimeOrder | None = None

    def update(self, times: Tensor, locations: Tensor, lags: NDArray[np.float64]) -> None:
        """Take in the events, and how far back each reaches; a lag that is NaN reaches all the way."""
        events = time_order(times, self._sorted)
        if events is not self._sorted:
            self._sorted, self.order, self.stops = events, events.order.numpy(), events.earlier.numpy()
            self.starts = np.empty_like(self.stops)
            self.points = np.zeros((1 + locations.shape[1], len(times) + PADDING))
            self.points[0] = np.pad(events.times.numpy(), (0, PADDING), constant_values=np.inf)
        _update(
            self.order, np.ascontiguousarray(locations.numpy()), lags, self.points, self.starts, self.stops
        )


@compiled
def _update(order: Any, locations: Any, lags: Any, points: Any, starts: Any, stops: Any) -> None:
    for rank in range(len(order)):
        event = order[rank]
        for axis in range(locations.shape[1]):
            points[1 + axis, rank] = locations[event, axis]
        time, reach, low, high, step = points[0, rank], lags[event], 0, stops[rank], 1
        # Most windows are short, so the search gallops back from their end before it bisects.
        while low < high:
            probe = max(high - step, (low + high) // 2)
            if time - points[0, probe] > reach:
                low = probe + 1
            else:
                high, step = probe, 2 * step
        starts[rank] = low
