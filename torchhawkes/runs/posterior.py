"""The result of a fit."""

import copy
import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchhawkes.analysis.draws import Draws
from torchhawkes.analysis.tables import event_table, summary_text
from torchhawkes.data.events import Events
from torchhawkes.errors import InputError
from torchhawkes.runs.folder import LOCK, locked, replacing, write_json
from torchhawkes.runs.netcdf import to_tree, write_netcdf
from torchhawkes.runs.run import Run

if TYPE_CHECKING:
    import pandas as pd


class Posterior:
    """What `fit`, `resume` and `load` return. Printing it gives the table of results and any warnings."""

    def __init__(self, run: Run, draws: Draws, summary: dict[str, Any]) -> None:
        self._run, self._draws, self._summary = run, draws, summary

    @property
    def events(self) -> Events:
        """The events that were fitted."""
        return self._run.events

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, shape (chains, draws), in natural units."""
        return dict(self._draws.parameters)

    def summary(self) -> dict[str, Any]:
        """Return what summary.json holds: "parameters", "locations", "modes", "warnings" and more."""
        return copy.deepcopy(self._summary)

    def event_table(self) -> "pd.DataFrame":
        """Return what events.csv holds: a row per event, in input order."""
        return event_table(self.events, self._draws, self._run.arrays["reported"])

    def event_draws(self, name: str = "locations") -> tuple[np.ndarray, np.ndarray]:
        """Return the indices of K events, and every draw for them, shape (chains, draws, K, ...).

        `name` is "locations", "times" or "self_excited". K is all the events, unless that would take too
        much memory; then they are spread evenly.
        """
        if name not in self._draws.events:
            raise InputError(f"This fit has no draws of {name!r}, only of {', '.join(self._draws.events)}.")
        chains = [record.events[name] for record in self._run.store.records()]
        if [chain.count for chain in chains] != [
            self._summary["sampler"]["draws"]
        ] * self._run.sampler.chains:
            raise InputError(
                f"The checkpoints in {self._run.folder} are missing or have moved on: resume it."
            )
        return chains[0].tracked, np.stack([chain.draws for chain in chains])

    def to_arviz(self) -> Any:
        """Return the draws as ArviZ holds them: an InferenceData, or from ArviZ 1.0 on a DataTree."""
        import arviz

        tree = to_tree(self._draws)
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a whole run folder, which must be new or empty."""
        folder = Path(folder)
        if folder.resolve().is_relative_to(self._run.folder.resolve()):
            raise InputError(f"The run is already saved in {self._run.folder}: choose a folder outside it.")
        with locked(folder, new=True):
            for source in sorted(self._run.folder.rglob("*")):
                if source.is_file() and source.name != LOCK:
                    with replacing(folder / source.relative_to(self._run.folder)) as partial:
                        shutil.copyfile(source, partial)
            if not (folder / "summary.json").exists():
                self._write_results(folder)

    def _write_results(self, folder: Path) -> None:
        from torchhawkes.data.export import write_table

        with replacing(folder / "posterior.nc") as partial:
            write_netcdf(self._draws, partial)
        with replacing(folder / "events.csv") as partial:
            write_table(self.event_table(), partial)
        # Last, as it marks the run as finished.
        write_json(folder / "summary.json", self._summary)

    def __repr__(self) -> str:
        return summary_text(self._summary)
