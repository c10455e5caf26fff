"""How coarse the events are, and the floor that this puts under a smoother's scales.

A smoother's rate is built from the events. Where they are free to move further than its scale, they raise
each other's rates by gathering, and the likelihood grows without bound as the scale shrinks after them.
"""

import numpy as np
from torch import Tensor

from torchhawkes.model.backgrounds.base import Background
from torchhawkes.model.backgrounds.constant import ConstantBackground
from torchhawkes.model.backgrounds.kernel import KernelBackground
from torchhawkes.model.intervals import IntervalTimes
from torchhawkes.model.locations.base import LocationPrior
from torchhawkes.model.prior import Shape

# The floor is a factor exp(-(width / scale) ** 8): 0.996 at twice the width, and 3e-8 at 0.7 of it.
_STEEPNESS = 8.0


def cell_widths(
    prior: LocationPrior, timing: IntervalTimes | None, members: Tensor | None
) -> dict[str, np.ndarray]:
    """Return the width of each member's region ("space") and interval ("time"), where the model has any."""
    rows = slice(None) if members is None else members.cpu().numpy()
    lengths = None if timing is None else (timing._upper - timing._lower).cpu().numpy()
    widths = {"space": getattr(prior, "_widths", None), "time": lengths}
    return {unit: own[rows] for unit, own in widths.items() if own is not None}


def effective_width(widths: np.ndarray, quantile: float) -> float:
    """Return a quantile of the coarse events' widths, times their share of all the events.

    Exact events hold a smoother's scale up, but only as far as they outnumber those that can gather.
    """
    coarse = widths[widths > 0]
    return float(np.quantile(coarse, quantile)) * len(coarse) / len(widths) if len(coarse) else 0.0


def finest(widths: np.ndarray) -> float:
    """Return the width of the more precise events, which set the finest scale that can be seen."""
    return effective_width(widths, 0.25)


def smoother_scales(background: Background) -> tuple[str, ...]:
    """Name the parameters under which events can gather."""
    smooths = isinstance(background, KernelBackground | ConstantBackground)
    return ("background.space_scale", "background.time_scale") if smooths else ()


def with_floor(shape: Shape, widths: np.ndarray) -> Shape:
    """Keep an automatic prior from reaching far below the events' resolution."""
    width = finest(widths)
    return shape._replace(wall=width**_STEEPNESS, rate=-_STEEPNESS) if width > 0 else shape
