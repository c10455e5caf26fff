"""Locations reported with a standard error."""

from torch import Tensor

from torchhawkes.data.events import Events
from torchhawkes.data.units import length_factor
from torchhawkes.errors import InputError
from torchhawkes.model.locations.sizes import Size, SizedPrior, read_sizes


class GaussianPrior(SizedPrior):
    """Normal about the reported location, with standard deviation `sd` along each axis.

    `sd` is a number, a column, one of those per axis, or an array; `unit` is its unit, if not the
    events' own.

        GaussianPrior(sd="horizontalError")
    """

    def __init__(self, sd: Size, *, unit: str | None = None) -> None:
        super().__init__()
        if sd is None:
            raise InputError("A Gaussian location prior needs locations.sd, a number or a column.")
        self.sd, self.unit = sd, unit

    def _read_sizes(self, events: Events) -> Tensor:
        return read_sizes(self.sd, "sd", events) * length_factor(self.unit, events.space_unit)

    def _shape(self, noise: Tensor) -> Tensor:
        return noise

    def _shape_gradient(self, noise: Tensor, gradient: Tensor) -> Tensor:
        return gradient
