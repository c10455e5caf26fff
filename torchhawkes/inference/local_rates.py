"""A sweep over proposed moves, for any components whose rates are sums of one term per event.

The proposals are known beforehand. So for a batch of moves, torch evaluates at once every term from either
end of each move, and the decisions, which must be taken in turn, only add and subtract those terms.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.model.backgrounds.constant import ConstantBackground
from torchhawkes.model.backgrounds.kernel import KernelBackground
from torchhawkes.model.component import inherits
from torchhawkes.model.rate import History, Rate, row_chunks
from torchhawkes.model.triggers.base import Trigger

# A rate that has changed by this factor is summed afresh, before cancellation can cost it many digits.
_DRIFT = 100.0
_BATCH_PAIRS = 2**17

Summed = Trigger | KernelBackground | ConstantBackground


class Moves(NamedTuple):
    """Proposals for K distinct events, in the order in which they are tried."""

    events: Tensor  # (K,)
    times: Tensor  # (K,)
    locations: Tensor  # (K, D)

    def take(self, rows: slice | Tensor) -> "Moves":
        return Moves(*(field[rows] for field in self))

    def made_in(self, history: History) -> History:
        return history._replace(
            times=history.times.index_copy(0, self.events, self.times),
            locations=history.locations.index_copy(0, self.events, self.locations),
        )


def is_sum_over_events(rate: Rate) -> bool:
    """Tell whether a component still has the `log_rate` and `integral` of a class that sums over events."""
    owners = Trigger, KernelBackground, ConstantBackground
    return any(inherits(rate, owner, "log_rate", "integral") for owner in owners)


def block_sums(values: Tensor, block_size: int) -> Tensor:
    if block_size == 1:
        return values
    return torch.nn.functional.pad(values, (0, -len(values) % block_size)).view(-1, block_size).sum(1)


def sweep_by_terms(
    parts: Sequence[Summed], history: History, moves: Moves, thresholds: Tensor, block_size: int
) -> Tensor:
    """Return each block's change in the log-likelihood. A block stands if that exceeds its threshold."""
    count = len(history.times)
    blocks = max(1, _BATCH_PAIRS // (2 * count * block_size))
    # Each event's rate is exp(level) · size, so that none underflows. NaN asks for a fresh sum.
    rates = np.full((2, count), np.nan)
    changes = []
    for first in range(0, len(thresholds), blocks):
        own = moves.take(slice(first * block_size, (first + blocks) * block_size))
        limits = thresholds[first : first + blocks]
        with np.errstate(all="ignore"):
            batch = _Batch(parts, history, own, rates)
            in_integral = block_sums(batch.integral_changes, block_size)
            in_rates = batch.decide((limits + in_integral).tolist(), block_size)
        changes.append(limits.new_tensor(in_rates) - in_integral)
        rates, made = batch.outcome()
        history = own.take(torch.from_numpy(made).to(limits.device)).made_in(history)
    return torch.cat(changes)


class _Batch:
    """B moves. Rates are kept at N + B points: the events, and then the places proposed for some of them."""

    def __init__(self, parts: Sequence[Summed], history: History, moves: Moves, rates: np.ndarray) -> None:
        count, size = len(history.times), len(moves.events)
        times = torch.cat([history.times, moves.times])
        locations = torch.cat([history.locations, moves.locations])
        # The two ends of each move: first all the origins, then all the destinations.
        places = torch.cat([moves.events, torch.arange(count, count + size, device=times.device)])
        marks = {name: values[moves.events].repeat(2) for name, values in history.marks.items()}
        ends = History(times[places], locations[places], history.start, history.end, marks)
        until = times.new_full((1,), history.end)
        integrals = torch.stack([part._event_integrals(until, ends)[0] for part in parts]).sum(0)
        self.integral_changes = integrals[size:] - integrals[:size]

        # A row for each end, and a last row for the events that this batch does not move.
        self._terms = np.empty((2 * size + 1, count + size))
        pairs = [part._pair_log_rates(times, locations, ends) for part in parts]
        self._terms[:-1] = torch.logaddexp(*pairs).T.cpu().numpy()
        self._places = places.cpu().numpy()
        self._terms[np.arange(2 * size), np.roll(self._places, size)] = -math.inf  # never at both ends
        self._sources = np.append(np.arange(size), 2 * size)
        self._present = np.arange(count + size) < count

        self._levels, self._sizes = np.pad(rates, ((0, 0), (0, size)), constant_values=np.nan)
        left = self._sizes - np.exp(self._terms[:size] - self._levels).sum(0)
        self._terms[-1] = self._levels + np.log(left)
        stale = np.flatnonzero(~(left > 1 / _DRIFT))
        rows, still = torch.from_numpy(stale).to(times.device), _without(history, moves.events)
        self._terms[-1, stale] = _log_sums(parts, times[rows], locations[rows], still).cpu().numpy()
        self._levels[stale], self._sizes[stale] = self._fresh(stale), 1.0

    def decide(self, thresholds: Sequence[float], block_size: int) -> list[float]:
        """Try each block in turn, and return its change in the sum of the log rates."""
        size = len(self._places) // 2
        changes = [-math.inf] * len(thresholds)
        for block, threshold in enumerate(thresholds):
            if not threshold < math.inf:
                continue
            old = slice(block * block_size, min((block + 1) * block_size, size))
            new = slice(old.start + size, old.stop + size)
            levels, leaving, arriving = self._levels, self._places[old], self._places[new]
            sizes = self._sizes + (np.exp(self._terms[new] - levels) - np.exp(self._terms[old] - levels)).sum(
                0
            )
            self._sources[old] += size
            self._present[leaving], self._present[arriving] = False, True
            gains = np.log(sizes / self._sizes)
            if len(drifted := np.flatnonzero(~((sizes > 1 / _DRIFT) & (sizes < _DRIFT)))):
                levels = levels.copy()
                levels[drifted], sizes[drifted] = self._fresh(drifted), 1.0
                gains[drifted] = levels[drifted] - self._log_rates(drifted)
            swap = self._log_rates(arriving) - self._log_rates(leaving)
            changes[block] = float(gains.sum(where=self._present) + swap.sum())
            if changes[block] > threshold:
                self._levels, self._sizes = levels, sizes
            else:
                self._sources[old] -= size
                self._present[leaving], self._present[arriving] = True, False
        return changes

    def outcome(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the events' rates as they now stand, and which moves were made."""
        origins, destinations = self._places.reshape(2, -1)
        rates, made = np.stack([self._levels, self._sizes]), self._present[destinations]
        rates[:, origins[made]] = rates[:, destinations[made]]
        return rates[:, : destinations[0]], made

    def _log_rates(self, points: np.ndarray) -> np.ndarray:
        return self._levels[points] + np.log(self._sizes[points])

    def _fresh(self, points: np.ndarray) -> np.ndarray:
        terms = self._terms[self._sources[:, None], points]
        top = terms.max(0)
        return top + np.log(np.exp(terms - top).sum(0))


def _without(history: History, events: Tensor) -> History:
    kept = torch.ones_like(history.times, dtype=torch.bool).index_fill_(0, events, False)
    marks = {name: values[kept] for name, values in history.marks.items()}
    return History(history.times[kept], history.locations[kept], history.start, history.end, marks)


def _log_sums(parts: Sequence[Summed], times: Tensor, locations: Tensor, history: History) -> Tensor:
    total = torch.full_like(times, -math.inf)
    for rows in row_chunks(len(times), history) if len(history.times) else []:
        total[rows] = torch.logaddexp(
            *(part.log_rate(times[rows], locations[rows], history) for part in parts)
        )
    return total
