"""The normalised isotropic Gaussian density, which both of the paper's rates use in space."""

import math

from torch import Tensor

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_gaussian(offset: Tensor, scale: Tensor) -> Tensor:
    """Return the log density of N(0, scale² I) at offsets of shape (..., D)."""
    return offset.square().sum(-1) * (-0.5 / scale**2) - offset.shape[-1] * (scale.log() + LOG_ROOT_TWO_PI)
