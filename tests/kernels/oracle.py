"""The pair sums written down directly: dense, in the log domain, differentiated by autograd."""

import torch


def log_sums(kind, times, locations, log_scales):
    """log S for each event, which is -inf where the event has no term."""
    space_scale, time_scale = log_scales.exp()
    lags = times[:, None] - times
    squares = ((locations[:, None] - locations) / space_scale).square().sum(-1)
    if kind == "smoother":
        counted, exponents = lags != 0, -squares / 2 - (lags / time_scale).square() / 2
    else:
        counted, exponents = lags > 0, -squares / 2 - lags / time_scale
    empty = ~counted.any(1)
    # An empty row keeps finite entries until the end, so that its gradient is 0 rather than NaN.
    exponents = exponents.masked_fill(~counted & ~empty[:, None], -torch.inf)
    return exponents.logsumexp(1).masked_fill(empty, -torch.inf)


def gradients(kind, times, locations, log_scales, weights):
    """The gradients of sum(weights * log S) for locations and log scales."""
    inputs = locations.clone().requires_grad_(), log_scales.clone().requires_grad_()
    return torch.autograd.grad(log_sums(kind, times, *inputs), inputs, weights)
