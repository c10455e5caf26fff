import math
from collections.abc import Mapping

import torch
from torch import Tensor

import torchhawkes as th

Marks = Mapping[str, Tensor]


class MyTrigger(th.Trigger):
    """The paper's trigger: exponential in time and Gaussian in space."""

    def __init__(
        self, weight: float | None = None, space_scale: float | None = None, time_scale: float | None = None
    ) -> None:
        super().__init__()
        self.declare("weight", weight)
        self.declare("space_scale", space_scale, unit="space")
        self.declare("time_scale", time_scale, unit="time")

    def log_peak(self, dim: int) -> Tensor:
        return torch.log(self.weight / self.time_scale / (math.sqrt(2 * math.pi) * self.space_scale) ** dim)

    def log_kernel(self, lag: Tensor, offset: Tensor, marks: Marks) -> Tensor:
        in_space = (offset * offset).sum(-1) * (0.5 / self.space_scale**2)
        return self.log_peak(offset.shape[-1]) - lag / self.time_scale - in_space

    def kernel_integral(self, lag: Tensor, marks: Marks) -> Tensor:
        return -self.weight * torch.expm1(-lag / self.time_scale)

    def reach(self, log_level: Tensor, dim: int, marks: Marks) -> tuple[Tensor, Tensor]:
        drop = (self.log_peak(dim) - log_level).clamp(min=0)
        return self.time_scale * drop, self.space_scale * (2 * drop).sqrt()

    def sample(self, count: int, dim: int, marks: Marks) -> tuple[Tensor, Tensor]:
        lags = self.time_scale * torch.empty(count, dtype=torch.float64).exponential_()
        return lags, self.space_scale * torch.randn(count, dim, dtype=torch.float64)
