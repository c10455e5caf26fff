"""The fast evaluator of the built-in separable triggers on the CPU, whose heavy tails leave few pairs out."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchhawkes.model.component import substituted
from torchhawkes.model.rate import Engine, History
from torchhawkes.model.triggers.listed import gradients, negligible_levels
from torchhawkes_kernels.neighbours.decay_sum import DecaySum
from torchhawkes_kernels.neighbours.decays import Decays

if TYPE_CHECKING:
    from torchhawkes.model.triggers.separable import SeparableTrigger


class SeparableTerm:
    """A `Term` whose work on pairs is compiled. Autograd carries only what is done once per event."""

    def __init__(self, trigger: "SeparableTrigger", engine: Engine) -> None:
        self._trigger, self._tolerance, self._sum = trigger, engine.tolerance, DecaySum(engine.dtype)

    def forward(self, raw: Tensor, history: History, log_floor: Tensor | None) -> tuple[Tensor, Tensor]:
        trigger, locations = self._trigger, history.locations
        self._raw = raw.detach().requires_grad_()
        with torch.enable_grad(), substituted(trigger, self._raw):
            self._decays = trigger._decays(locations.shape[1], history.marks)
            self._whitening = trigger._whitening(locations.shape[1])
            self._masses = trigger.kernel_integral(history.end - history.times, history.marks)
        if self._whitening is not None:
            # Far from the origin, the matrix's gradient would be a small difference of large sums.
            self._centred = locations - locations[0]
            locations = self._centred @ self._whitening.detach().T
        decays = Decays._make(part if part is None else part.detach() for part in self._decays)
        levels = negligible_levels(log_floor, history, self._tolerance)
        return self._sum.forward(history.times, locations, decays, levels), self._masses.detach().sum()

    def backward(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        for_decays, for_locations = self._sum.backward(shares)
        pairs = zip(self._decays, for_decays, strict=True)
        outputs = [(part, weights) for part, weights in pairs if part is not None and weights is not None]
        outputs.append((self._masses, torch.full_like(self._masses, -1.0)))
        if self._whitening is not None:
            outputs.append((self._whitening, for_locations.T @ self._centred))
            for_locations = for_locations @ self._whitening.detach()
        return gradients(outputs, [self._raw])[0], for_locations
