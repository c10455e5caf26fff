"""A sweep over proposed moves in plain torch, for any components on any device."""

import math
from contextlib import ExitStack
from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes.model.backgrounds.base import Background
from torchhawkes.model.backgrounds.constant import ConstantBackground
from torchhawkes.model.backgrounds.kernel import KernelBackground
from torchhawkes.model.component import declarations, inherits, substituted
from torchhawkes.model.rate import LOG_ZERO, Engine, History, Rate, Term, row_chunks
from torchhawkes.model.triggers.base import Trigger

# A rate that has changed by this factor is summed afresh, before cancellation can cost it many digits.
_LOG_DRIFT = math.log(100.0)


class Moves(NamedTuple):
    """Proposals for K distinct events, in the order in which they are tried."""

    events: Tensor  # (K,)
    times: Tensor  # (K,)
    locations: Tensor  # (K, D)


class _Rates(NamedTuple):
    """Each event's rate, in units of exp(`levels`) so that none underflows."""

    history: History
    levels: Tensor
    summed: Tensor  # the part from components that are sums over events
    log_totals: Tensor
    other_integral: Tensor | float  # of the remaining components


def sweep_in_torch(
    background: Background,
    trigger: Trigger,
    raw: Tensor,
    history: History,
    engine: Engine,
    moves: Moves,
    thresholds: Tensor,
    block_size: int,
) -> Tensor:
    """Return each block's change in the log-likelihood. A block stands if that exceeds its threshold."""
    sums: list[Rate] = []
    others: list[tuple[Term, Tensor]] = []
    changes = torch.full_like(thresholds, -math.inf)
    parts = raw.split([len(declarations(background)), len(declarations(trigger))])
    with ExitStack() as stack:
        for rate, own in zip((background, trigger), parts, strict=True):
            if _is_sum_over_events(rate):
                stack.enter_context(substituted(rate, own))
                sums.append(rate)
            else:
                others.append((rate._term(own, history, engine), own))
        tracker = _Tracker(sums, others)
        unknown = torch.full_like(history.times, math.nan)
        rates = tracker.settle(history, unknown, unknown)
        for block, threshold in enumerate(thresholds.tolist()):
            if threshold < math.inf:
                span = slice(block * block_size, (block + 1) * block_size)
                trial, change = tracker.move(rates, Moves(*(field[span] for field in moves)))
                changes[block] = change
                if change > threshold:
                    rates = trial
    return changes


def _is_sum_over_events(rate: Rate) -> bool:
    """Tell whether the rate and integral of a history are the sums of those of its parts."""
    owners = Trigger, KernelBackground, ConstantBackground
    return any(inherits(rate, owner, "log_rate", "integral") for owner in owners)


class _Tracker:
    """Updates `sums` by the terms of the events that move, and evaluates `others` in full."""

    def __init__(self, sums: list[Rate], others: list[tuple[Term, Tensor]]) -> None:
        self._sums, self._others = sums, others

    def move(self, rates: _Rates, moves: Moves) -> tuple[_Rates, float]:
        """Return the rates after these moves, and the change in the log-likelihood."""
        old, events = rates.history, moves.events
        new = old._replace(
            times=old.times.index_copy(0, events, moves.times),
            locations=old.locations.index_copy(0, events, moves.locations),
        )
        summed, integral = rates.summed.index_fill(0, events, math.nan), old.times.new_zeros(1)
        marks = {name: values[events] for name, values in old.marks.items()}
        if self._sums:
            end = old.times.new_full((1,), old.end)
            for history, sign in ((old, -1), (new, 1)):
                movers = History(history.times[events], history.locations[events], old.start, old.end, marks)
                terms = self._log_sums(old.times, old.locations, movers)
                summed.add_(terms.sub_(rates.levels).exp_(), alpha=sign)
                for rate in self._sums:
                    integral.add_(rate.integral(end, movers), alpha=sign)
        trial = self.settle(new, rates.levels, summed)
        in_rates = ((trial.levels - rates.levels) + (trial.log_totals - rates.log_totals)).sum()
        return trial, (in_rates - integral - (trial.other_integral - rates.other_integral)).item()

    def settle(self, history: History, levels: Tensor, summed: Tensor) -> _Rates:
        """Add the other components, and renew each rate that has drifted or whose `summed` is NaN."""
        log_others = torch.full_like(levels, LOG_ZERO)
        integral: Tensor | float = 0.0
        for term, raw in self._others:
            log_rates, own_integral = term.forward(raw, history, None)
            log_others, integral = torch.logaddexp(log_others, log_rates), integral + own_integral
        log_totals = (log_others - levels).exp_().add_(summed).log_()
        rows = (log_totals.abs() < _LOG_DRIFT).logical_not_().nonzero()[:, 0]
        log_sums = self._log_sums(history.times[rows], history.locations[rows], history)
        fresh = torch.logaddexp(log_sums, log_others[rows])
        return _Rates(
            history,
            levels.index_copy(0, rows, fresh),
            summed.index_copy(0, rows, log_sums.sub_(fresh).exp_()),
            log_totals.index_fill_(0, rows, 0.0),
            integral,
        )

    def _log_sums(self, times: Tensor, locations: Tensor, history: History) -> Tensor:
        total = torch.full_like(times, -math.inf)
        for rows in row_chunks(len(times), history):
            for rate in self._sums:
                total[rows] = torch.logaddexp(
                    total[rows], rate.log_rate(times[rows], locations[rows], history)
                )
        return total
