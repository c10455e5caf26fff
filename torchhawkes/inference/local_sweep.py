"""The local sweep: accepting or rejecting a proposal for each of many events, one after another.

An event's proposal depends on its own state alone. All proposals can therefore be drawn beforehand, and
only the likelihood has to be followed from one decision to the next.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchhawkes.model.backgrounds.base import Background
from torchhawkes.model.backgrounds.constant import ConstantBackground
from torchhawkes.model.backgrounds.kernel import is_paper_background
from torchhawkes.model.component import declarations, inherits, substituted
from torchhawkes.model.gaussian import LOG_ROOT_TWO_PI
from torchhawkes.model.problem import Problem
from torchhawkes.model.rate import History
from torchhawkes.model.triggers.base import Trigger
from torchhawkes.model.triggers.exp_gaussian import is_paper_trigger
from torchhawkes.model.triggers.listed import children_within

# A Gaussian this much wider than the window is flat across it, to rounding.
_LOG_FLAT = math.log(1e9)
_MOST_LINKS = 2**23  # about 0.4 GB at the peak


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


def sweep(
    rng: Generator,
    problem: Problem,
    raw: Tensor,
    times: Tensor,
    locations: Tensor,
    moves: Moves,
    log_ratios: Tensor,
    block_size: int,
) -> Tensor:
    """Try the moves in random order, in blocks within each process, and return which were accepted, (K,).

    `log_ratios` holds each move's prior ratio times its Hastings ratio, and -inf to refuse it.
    """
    shuffled = torch.randperm(len(log_ratios), generator=rng, device=rng.device)
    if not problem.processes:
        return _log_uniforms(rng, log_ratios) < log_ratios
    accepted = torch.zeros_like(log_ratios, dtype=torch.bool)
    for process in problem.processes:
        visits, events = shuffled, moves.events[shuffled]
        if process.members is not None:
            inside = torch.isin(events, process.members)
            visits, events = visits[inside], torch.searchsorted(process.members, events[inside])
        if not len(visits):
            continue
        size = min(block_size, len(visits))
        block_ratios = _block_sums(log_ratios[visits], size)
        thresholds = _log_uniforms(rng, block_ratios) - block_ratios
        own = Moves(events, moves.times[visits], moves.locations[visits])
        history = process.at(times, locations)
        stands = try_blocks(problem, raw[process.parameters], history, own, thresholds, size)[0]
        accepted[visits] = stands.repeat_interleave(size)[: len(visits)]
    return accepted


def try_blocks(
    problem: Problem, raw: Tensor, history: History, moves: Moves, thresholds: Tensor, block_size: int
) -> tuple[Tensor, Tensor]:
    """Accept in turn each block of one process whose change in log-likelihood exceeds its threshold.

    Return the decisions and the changes.
    """
    background, trigger = problem.model.background, problem.model.trigger
    is_smoother = is_paper_background(background) or _is_constant(background)
    if not (is_smoother and inherits(trigger, Trigger, "log_rate", "integral")):
        changes = _in_full(problem, raw, history, moves, thresholds, block_size)
        return changes > thresholds, changes
    if _is_constant(background):
        raw = torch.cat([_as_smoother(raw[:2], history), raw[2:]])
    return _compiled(problem, raw, history, moves, thresholds, block_size)


def _in_full(
    problem: Problem, raw: Tensor, history: History, moves: Moves, thresholds: Tensor, block_size: int
) -> Tensor:
    """Evaluate the whole likelihood for each block: nothing is known of how the rates depend on an event."""
    likelihood = problem.likelihood(raw, history, problem.engine._replace(dtype=torch.float64))
    current = likelihood.forward(raw, history).item()
    changes = torch.full_like(thresholds, -math.inf)
    for block, threshold in enumerate(thresholds.tolist()):
        if threshold < math.inf:
            trial = moves.take(slice(block * block_size, (block + 1) * block_size)).made_in(history)
            value = likelihood.forward(raw, trial).item()
            changes[block] = value - current
            if value - current > threshold:
                history, current = trial, value
    return changes


def _compiled(
    problem: Problem, raw: Tensor, history: History, moves: Moves, thresholds: Tensor, block_size: int
) -> tuple[Tensor, Tensor]:
    """Decide on the CPU, whatever the device: the decisions come one at a time, which a GPU does badly."""
    from torchhawkes_kernels.local.sweep import sweep as compiled_sweep

    trigger, dim = problem.model.trigger, history.locations.shape[1]
    points, proposed = (torch.column_stack([own.times, own.locations]).cpu() for own in (history, moves))
    events, smoother = moves.events.cpu(), _with_log_peak(raw[:3], dim, normal_axes=dim + 1)
    # Each event's share of the integral depends on its own time alone, so it is known beforehand.
    ends = torch.stack([history.times[moves.events], moves.times])
    expected = _expected_background(raw[:3], ends, history)
    terms: Any
    if is_paper_trigger(trigger):
        weight, _, delay = raw[3:].exp().tolist()
        expected -= weight * ((ends - history.end) / delay).expm1_()
        terms = _with_log_peak(raw[3:], dim, normal_axes=dim)
    else:
        from torchhawkes_kernels.local.links import least_background

        log_floor = least_background(points, smoother, events, proposed).to(raw.device)
        with substituted(trigger, raw[3:]):
            marks = {name: values[moves.events].repeat(2) for name, values in history.marks.items()}
            expected += children_within(trigger, history.end - ends.ravel(), marks).view_as(ends)
            terms = _listed(
                problem, history, moves, log_floor, _MOST_LINKS if len(thresholds) > 1 else math.inf
            )
        if terms is None:
            return _in_halves(problem, raw, history, moves, thresholds, block_size)
    in_integral = _block_sums(expected[1] - expected[0], block_size)
    thresholds = thresholds + in_integral
    options: Any = {"block_size": block_size, "tolerance": problem.engine.tolerance}
    in_rates = compiled_sweep(points, smoother, terms, events, proposed, thresholds.cpu(), **options).to(raw)
    return in_rates > thresholds, in_rates - in_integral


def _listed(problem: Problem, history: History, moves: Moves, log_floor: Tensor, most: float) -> Any:
    from torchhawkes.inference.local_links import list_terms

    versions = history._replace(
        times=torch.cat([history.times, moves.times]),
        locations=torch.cat([history.locations, moves.locations]),
        marks={name: torch.cat([values, values[moves.events]]) for name, values in history.marks.items()},
    )
    moving = torch.arange(len(versions.times), device=log_floor.device) >= len(history.times)
    moving[moves.events] = True
    return list_terms(problem.model.trigger, versions, moving, log_floor, problem.engine, most)


def _in_halves(
    problem: Problem, raw: Tensor, history: History, moves: Moves, thresholds: Tensor, block_size: int
) -> tuple[Tensor, Tensor]:
    """Keep memory bounded: only the terms of the events that move have to be held."""
    half = len(thresholds) // 2
    first, second = moves.take(slice(half * block_size)), moves.take(slice(half * block_size, None))
    stands, changes = _compiled(problem, raw, history, first, thresholds[:half], block_size)
    history = first.take(stands.repeat_interleave(block_size)).made_in(history)
    later = _compiled(problem, raw, history, second, thresholds[half:], block_size)
    return torch.cat([stands, later[0]]), torch.cat([changes, later[1]])


def _with_log_peak(raw: Tensor, dim: int, normal_axes: int) -> tuple[float, float, float]:
    weight, space, time = raw.tolist()
    return weight - dim * space - time - normal_axes * LOG_ROOT_TWO_PI, space, time


def _expected_background(raw: Tensor, times: Tensor, history: History) -> Tensor:
    """Return what an event at each of `times` adds to the smoother's integral over the window."""
    weight, _, time_scale = raw.exp().tolist()
    width = math.sqrt(2) * time_scale
    return (((history.end - times) / width).erf_() + ((times - history.start) / width).erf_()) * (weight / 2)


def _is_constant(background: Background) -> bool:
    return (
        inherits(background, ConstantBackground, "log_rate", "integral")
        and len(declarations(background)) == 2
    )


def _as_smoother(raw: Tensor, history: History) -> Tensor:
    """Write a constant background as the paper's, with a time scale that dwarfs the window."""
    log_weight, log_space = raw.tolist()
    log_time = _LOG_FLAT + math.log(history.end - history.start)
    return raw.new_tensor([log_weight + _LOG_FLAT + LOG_ROOT_TWO_PI, log_space, log_time])


def _block_sums(values: Tensor, block_size: int) -> Tensor:
    if block_size == 1:
        return values
    return torch.nn.functional.pad(values, (0, -len(values) % block_size)).view(-1, block_size).sum(1)


def _log_uniforms(rng: Generator, like: Tensor) -> Tensor:
    return torch.empty_like(like).uniform_(generator=rng).neg_().log1p_()
