"""The base class of triggering functions."""

import torch
from torch import Tensor

from torchhawkes.model.rate import LOG_ZERO, History, Marks, Rate


class Trigger(Rate):
    """The rate at which an event sets off later ones.

    A subclass declares its parameters and writes `log_kernel` and `kernel_integral` in plain torch.
    `marks` holds the parent's value of each of `columns`, in a shape that broadcasts with `lag`.
    """

    def log_kernel(self, lag: Tensor, offset: Tensor, marks: Marks) -> Tensor:
        """Return the log rate of children at `lag` > 0, shape (...), and `offset`, shape (..., D)."""
        raise NotImplementedError(f"{type(self).__name__} must define log_kernel")

    def kernel_integral(self, lag: Tensor, marks: Marks) -> Tensor:
        """Return the expected number of children, anywhere in space, within `lag` ≥ 0 of their parent."""
        raise NotImplementedError(f"{type(self).__name__} must define kernel_integral")

    def sample(self, count: int, dim: int, marks: Marks) -> tuple[Tensor, Tensor]:
        """Draw the lags (count,) and offsets (count, dim) of children, each with its parent's marks.

        Optional: only simulation needs it. Use torch's global random state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define sample to be simulated")

    def log_rate(self, times: Tensor, locations: Tensor, history: History) -> Tensor:
        return pair_log_rates(self, times, locations, history).logsumexp(1)

    def integral(self, until: Tensor, history: History) -> Tensor:
        return self.kernel_integral((until[:, None] - history.times).clamp(min=0), history.marks).sum(1)


def pair_log_rates(trigger: Trigger, times: Tensor, locations: Tensor, history: History) -> Tensor:
    """Return the log rate that each event of the history adds at each of Q points, shape (Q, N)."""
    lag = times[:, None] - history.times
    later = lag > 0
    # A kernel need not be defined at lags that are not positive, nor have a finite gradient there.
    terms = trigger.log_kernel(
        torch.where(later, lag, 1.0), locations[:, None] - history.locations, history.marks
    )
    return torch.where(later, terms.clamp(min=LOG_ZERO), LOG_ZERO)
