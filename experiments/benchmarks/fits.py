"""Whole fits through the command line: wall time, memory, and effective draws per second."""

import json
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil

from experiments.commands import TORCHHAWKES


def measure(fits: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Time `torchhawkes fit` with each list of overrides."""
    return {name: _fit(overrides) for name, overrides in fits.items()}


def _fit(overrides: Sequence[str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [TORCHHAWKES, "fit", *overrides, f"out={folder}"]
        start, memory = time.perf_counter(), 0
        process = psutil.Popen([*command, "progress=false"], stdout=subprocess.DEVNULL)
        while process.poll() is None:
            memory = max(memory, _memory(process))
            time.sleep(0.2)
        elapsed = time.perf_counter() - start
        if process.returncode:
            raise SystemExit(f"This failed: {' '.join(command)}")
        summary = json.loads(Path(folder, "summary.json").read_text())
    parameters = summary["parameters"].values()
    return {
        "seconds": elapsed,
        "bytes": memory,
        "ess": min(row["ess_bulk"] for row in parameters),
        "r_hat": max(row["r_hat"] for row in parameters),
        "location_ess": summary["locations"]["ess_min"],
    }


def _memory(process: psutil.Process) -> int:
    """Add up the resident memory of the fit and its workers. Shared libraries count more than once."""
    try:
        return sum(member.memory_info().rss for member in [process, *process.children(recursive=True)])
    except psutil.Error:
        return 0


def rows(results: dict[str, Any]) -> list[list[str]]:
    return [
        ["Whole fit", "s", "GB", "Least ESS", "ESS/s", "Worst R-hat", "Least location ESS"],
        *(
            [
                name,
                f"{fit['seconds']:.0f}",
                f"{fit['bytes'] / 1e9:.2f}",
                f"{fit['ess']:.0f}",
                f"{fit['ess'] / fit['seconds']:.1f}",
                f"{fit['r_hat']:.3f}",
                f"{fit['location_ess']:.0f}",
            ]
            for name, fit in results.items()
        ),
    ]
