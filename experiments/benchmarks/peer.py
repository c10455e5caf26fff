"""The same log-likelihood in PyKeOps, as its users would write it."""

import math

import torch
from torch import Tensor
from torch.special import ndtr

from experiments.benchmarks.workloads import Gradient, Workload


def keops(work: Workload) -> Gradient:
    """Return a function for the value and the locations' gradient. The parameters' would cost it more."""
    from pykeops.torch import LazyTensor

    times, dim = work.times, work.locations.shape[1]
    (weight, space_scale, time_scale), (children, reach, delay) = work.background, work.trigger
    # Passed as variables, so that one compiled formula serves every workload.
    constants = [
        weight / (2 * math.pi) ** ((dim + 1) / 2) / space_scale**dim / time_scale,
        -0.5 / space_scale**2,
        -0.5 / time_scale**2,
        children / (2 * math.pi) ** (dim / 2) / reach**dim / delay,
        -0.5 / reach**2,
        -1 / delay,
    ]
    peak, in_space, in_time, trigger_peak, trigger_in_space, decay = (
        LazyTensor(times.new_tensor([constant])) for constant in constants
    )
    left, right = times - times.min(), times.max() - times

    def gradient() -> tuple[Tensor, Tensor]:
        locations = work.locations.clone().requires_grad_()
        square = LazyTensor(locations[:, None]).sqdist(LazyTensor(locations[None]))
        lag = LazyTensor(times[:, None, None]) - LazyTensor(times[None, :, None])
        background = peak * lag.sign().abs() * (in_space * square + in_time * lag.square()).exp()
        trigger = trigger_peak * lag.sign().relu() * (trigger_in_space * square + decay * lag.relu()).exp()
        integral = weight * (ndtr(right / time_scale) - ndtr(-left / time_scale))
        integral -= children * torch.expm1(-right / delay)
        value = (background + trigger).sum(1, backend="CPU").log().sum() - integral.sum()
        return value.detach(), torch.autograd.grad(value, locations)[0]

    return gradient
