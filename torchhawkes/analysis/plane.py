"""Which two coordinates a map shows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchhawkes.data.events import Events


class Plane(NamedTuple):
    """At most two axes. `project` takes locations (..., D) to them, and `note` says what that leaves out."""

    names: tuple[str, ...]
    unit: str | None
    project: Callable[[np.ndarray], np.ndarray]
    latent: bool
    note: str

    @property
    def labels(self) -> list[str]:
        return [f"{name} ({self.unit})" if self.unit else name for name in self.names]


def choose_plane(events: Events, reported: np.ndarray) -> Plane:
    """Use degrees for a globe, and otherwise the first two of the model's coordinates."""
    dim = reported.shape[1]
    latent = not np.array_equal(events.to_numpy()[1], reported)
    if not latent and events.projection is not None and events.projection.earth_centred:
        return Plane(("longitude", "latitude"), "degrees", events.projection.to_degrees, False, "")
    names = tuple(f"latent{axis + 1}" for axis in range(dim)) if latent else events.coordinate_names
    note = f"The map shows the first two of {dim} coordinates." if dim > 2 else ""
    return Plane(names[:2], None if latent else events.space_unit, lambda x: x[..., :2], latent, note)
