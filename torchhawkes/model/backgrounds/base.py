"""The base class of background rates."""

from torch import Tensor

from torchhawkes.model.rate import History, Rate


class Background(Rate):
    """The rate of events that no other event triggers.

    A subclass declares its parameters and writes `log_rate` and `integral` in plain torch.
    """

    def sample(self, count: int, history: History) -> tuple[Tensor, Tensor]:
        """Draw the times (count,) and locations (count, D) of background events inside the window.

        Optional: only simulation needs it. Use torch's global random state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define sample to be simulated")
