"""Warnings, in plain words, about what data known only by district or by interval cannot show."""

from collections.abc import Iterator

import numpy as np

from torchhawkes.analysis.draws import Draws
from torchhawkes.model.backgrounds.kernel import KernelBackground
from torchhawkes.model.problem import Problem

# About this share of children land in another interval or region than their parent, at a trigger scale
# that is this share of its width. They alone tell that scale from zero.
_SHORT_TRIGGER = 0.1
# Below this share of the width, a smoother is set more by events that gather together than by the data.
_SHORT_SMOOTHER = 0.5
# Calendar months and changes of the clock make steps a little shorter than their nominal length.
_SHORTEST_STEP = 0.9


def coarse_warnings(problem: Problem, draws: Draws) -> list[str]:
    """Return warnings about scales below the resolution of the data."""
    warnings = []
    if problem.timing is not None:
        lengths = (problem.timing._upper - problem.timing._lower).cpu().numpy()
        warnings += [*_unresolved(problem, draws, "time", lengths, "intervals"), *_finer_times(problem)]
    if (widths := getattr(problem.prior, "_widths", None)) is not None:
        warnings += _unresolved(problem, draws, "space", widths, "regions")
    return warnings


def _unresolved(problem: Problem, draws: Draws, unit: str, widths: np.ndarray, cells: str) -> Iterator[str]:
    smoother = isinstance(problem.model.background, KernelBackground)
    for process in problem.processes:
        own = widths if process.members is None else widths[process.members.cpu().numpy()]
        # The most precise events set the finest scale that can be seen.
        width = np.quantile(own, 0.25)
        for parameter in problem.space.parameters[process.parameters]:
            if parameter.unit != unit or not parameter.positive:
                continue
            name, part = parameter.name, parameter.name.removeprefix(f"{process.group}.").split(".")[0]
            low, median = np.quantile(draws.parameters[name], [0.025, 0.5])
            if part == "trigger" and low < _SHORT_TRIGGER * width:
                rhythm = ", with no daily rhythm" if unit == "time" else ""
                yield (
                    f"{name} may be as small as {low:.3g}, far below the width of the events' {cells} "
                    f"({width:.3g}). The data can hardly tell such a scale from zero: it rests on the prior, "
                    f"and on events being spread evenly within {cells}{rhythm}. Read it as an upper bound."
                )
            elif part == "background" and smoother and median < _SHORT_SMOOTHER * width:
                yield (
                    f"{name} ({median:.3g}) is well below the width of the events' {cells} ({width:.3g}). "
                    "The kernel background is built from the events, and at such a scale it draws them into "
                    "clumps that the data do not show. Do not trust this fit: use background=constant."
                )


def _finer_times(problem: Problem) -> Iterator[str]:
    timing, events = problem.timing, problem.events
    if timing is None or timing.resolution is None or timing.anchor == "middle" or timing.start or timing.end:
        return
    step = events.time_axis.duration(timing.resolution)
    if (np.diff(np.unique(events.to_numpy()[0])) < _SHORTEST_STEP * step).any():
        yield (
            f"Some reported times lie closer together than times.resolution={timing.resolution}, yet each "
            f"was taken as the {timing.anchor} of such an interval. If some are more precise than others, "
            "give times.start and times.end instead."
        )
