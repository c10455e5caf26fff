"""Small data sets, and components written as a user would write them."""

import torch

import torchhawkes as th


class PlainTrigger(th.ExpGaussianTrigger):
    """The paper's trigger, kept off the fused path by an override."""

    def log_kernel(self, lag, offset, marks):
        return super().log_kernel(lag, offset, marks)


class PlainBackground(th.KernelBackground):
    def log_rate(self, times, locations, history):
        return super().log_rate(times, locations, history)


class FlatBackground(th.KernelBackground):
    """With `FlatTrigger`, this switches the likelihood off."""

    def log_rate(self, times, locations, history):
        return torch.zeros_like(times)

    def integral(self, until, history):
        return torch.zeros_like(until)


class FlatTrigger(th.ExpGaussianTrigger):
    log_rate = FlatBackground.log_rate
    integral = FlatBackground.integral


def scattered(count=30, dim=2, seed=0, **options):
    """Unsorted events with a tied time and a repeated location."""
    generator = torch.Generator().manual_seed(seed)
    times = 10 * torch.rand(count, dtype=torch.float64, generator=generator)
    locations = torch.randn(count, dim, dtype=torch.float64, generator=generator)
    times[1], locations[2] = times[0], locations[0]
    return th.Events(times, locations, **options)
