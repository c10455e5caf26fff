"""The one form that all the built-in separable kernels take."""

from typing import NamedTuple

from torch import Tensor


class Decays(NamedTuple):
    """kernel = exp(log_peak) · decay(time_rate · lag) · decay(space_rate · distance²).

    decay(u) is (1 + u)^-power, or exp(-u) where the power is None. `log_peak` and `space_rate` are scalars
    or have a value for each parent; the rest are scalars.
    """

    log_peak: Tensor
    time_rate: Tensor
    space_rate: Tensor
    time_power: Tensor | None
    space_power: Tensor | None

    def log_kernel(self, lag: Tensor, squared_distance: Tensor) -> Tensor:
        in_time = _drop(lag * self.time_rate, self.time_power)
        return self.log_peak - in_time - _drop(squared_distance * self.space_rate, self.space_power)

    def reach(self, drop: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lag, and the space_rate · distance², at either of which the log has fallen by `drop`."""
        return _argument(drop, self.time_power) / self.time_rate, _argument(drop, self.space_power)


def _drop(argument: Tensor, power: Tensor | None) -> Tensor:
    return argument if power is None else power * argument.log1p()


def _argument(drop: Tensor, power: Tensor | None) -> Tensor:
    return drop if power is None else (drop / power).expm1()
