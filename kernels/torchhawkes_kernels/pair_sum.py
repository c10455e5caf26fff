"""The interface that every back end gives for the paper's two sums over pairs of events."""

from typing import Literal, Protocol

from torch import Tensor

Kind = Literal["smoother", "trigger"]


class PairSum(Protocol):
    """One unnormalised sum per event, over all other events, and its gradients.

    With r = |x_i - x_j| / space_scale and s = (t_i - t_j) / time_scale:

        "smoother":  S_i = sum of exp(-r²/2 - s²/2) over j with t_j != t_i
        "trigger":   S_i = sum of exp(-r²/2 - s)    over j with t_j <  t_i

    An instance serves one set of N events. It fixes their order in memory when it is built, from the
    times, locations and scales given then. Later calls may pass any values: a stale order costs speed,
    never accuracy, and each result is a function of that call's arguments alone.

    All tensors in and out are float64, in the caller's order, and carry no autograd history.
    """

    def forward(
        self, times: Tensor, locations: Tensor, log_scales: Tensor, log_floor: Tensor | None = None
    ) -> Tensor:
        """Return log S, shape (N,), which is -inf where no term was summed.

        `log_scales` holds the logs of the space and time scales. `log_floor`, shape (N,), is the rest
        of each event's rate, in the units of S. The terms skipped for event i add up to at most
        `tolerance * (S_i + floor_i)`.
        """

    def backward(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Differentiate sum(weights * log S) of the latest `forward`, for locations and `log_scales`.

        The weights are each event's share S_i / (S_i + floor_i), or more generally lie in [0, 1].
        """
