"""The local sweep: accepting or rejecting a proposal for each of many events, one after another.

An event's proposal depends on its own state alone. All proposals can therefore be drawn beforehand, and
only the likelihood has to be followed from one decision to the next.
"""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from torchhawkes.inference.local_rates import Moves, block_sums, is_sum_over_events, sweep_by_terms
from torchhawkes.model.backgrounds.base import Background
from torchhawkes.model.backgrounds.constant import ConstantBackground
from torchhawkes.model.backgrounds.kernel import is_paper_background
from torchhawkes.model.component import declarations, inherits, substituted
from torchhawkes.model.gaussian import LOG_ROOT_TWO_PI
from torchhawkes.model.problem import Problem
from torchhawkes.model.rate import History
from torchhawkes.model.triggers.exp_gaussian import is_paper_trigger

# A Gaussian this much wider than the window is flat across it, to rounding.
_LOG_FLAT = math.log(1e9)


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
        block_ratios = block_sums(log_ratios[visits], size)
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
    if (is_paper_background(background) or _is_constant(background)) and is_paper_trigger(trigger):
        # Decisions are taken one at a time, which a GPU does badly, and the inputs are only O(N).
        on_host = history._replace(times=history.times.cpu(), locations=history.locations.cpu())
        host_moves = Moves(*(field.cpu() for field in moves))
        decided = _compiled(problem, raw.cpu(), on_host, host_moves, thresholds.cpu(), block_size)
        return decided[0].to(raw.device), decided[1].to(raw.device)
    if is_sum_over_events(background) and is_sum_over_events(trigger):
        parts: Any = background, trigger
        size = len(declarations(background))
        with substituted(background, raw[:size]), substituted(trigger, raw[size:]):
            changes = sweep_by_terms(parts, history, moves, thresholds, block_size)
    else:
        changes = _in_full(problem, raw, history, moves, thresholds, block_size)
    return changes > thresholds, changes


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
    from torchhawkes_kernels.local.sweep import sweep as compiled_sweep

    if _is_constant(problem.model.background):
        raw = torch.cat([_as_smoother(raw[:2], history), raw[2:]])
    # Each event's share of the integral depends on its own time alone, so it is known beforehand.
    before, after = _expected_events(raw, torch.stack([history.times[moves.events], moves.times]), history)
    in_integral = block_sums(after - before, block_size)
    thresholds, dim = thresholds + in_integral, history.locations.shape[1]
    in_rates = compiled_sweep(
        torch.column_stack([history.times, history.locations]),
        _with_log_peak(raw[:3], dim, normal_axes=dim + 1),
        _with_log_peak(raw[3:], dim, normal_axes=dim),
        moves.events,
        torch.column_stack([moves.times, moves.locations]),
        thresholds,
        block_size=block_size,
        tolerance=problem.engine.tolerance,
    )
    return in_rates > thresholds, in_rates - in_integral


def _with_log_peak(raw: Tensor, dim: int, normal_axes: int) -> tuple[float, float, float]:
    weight, space, time = raw.tolist()
    return weight - dim * space - time - normal_axes * LOG_ROOT_TWO_PI, space, time


def _expected_events(raw: Tensor, times: Tensor, history: History) -> Tensor:
    """Return what an event at each of `times` adds to the integral of the paper's rate over the window."""
    background_weight, _, background_time, trigger_weight, _, trigger_time = raw.exp().tolist()
    left, width = history.end - times, math.sqrt(2) * background_time
    inside = (left / width).erf_() + ((times - history.start) / width).erf_()
    return inside * (background_weight / 2) - trigger_weight * (left / -trigger_time).expm1_()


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


def _log_uniforms(rng: Generator, like: Tensor) -> Tensor:
    return torch.empty_like(like).uniform_(generator=rng).neg_().log1p_()
