"""torchhawkes compare"""

import os
from pathlib import Path

from omegaconf import DictConfig

from torchhawkes.cli.config import output_path
from torchhawkes.errors import InputError
from torchhawkes.runs.comparison import compare
from torchhawkes.runs.fit import load


def run(config: DictConfig) -> None:
    given = [config.runs] if isinstance(config.runs, str | int) else config.runs
    folders = _run_folders([Path(str(path)) for path in given])
    shared = os.path.commonpath([folder.parent for folder in folders])
    posteriors = {
        str(folder.relative_to(shared)): load(folder, trust_code=config.trust_code is True)
        for folder in folders
    }
    options = {name: config[name] for name in ("holdout", "seed", "workers", "progress")}
    comparison, out = compare(posteriors, **options), output_path(config)
    print(comparison)
    comparison.save(out)
    print(f"\nThe tables and the figure are in {out}")


def _run_folders(paths: list[Path]) -> list[Path]:
    """Open up a multirun's folder, and pass over the files that DIR/* also matches."""
    folders = []
    for path in paths:
        if (path / "run.json").exists():
            folders.append(path)
        elif inside := [manifest.parent for manifest in path.glob("*/run.json")]:
            folders += sorted(inside, key=lambda folder: (len(folder.name), folder.name))
        elif not path.is_file():
            raise InputError(f"{path} is not a run folder, nor a folder of them.")
    if not folders:
        raise InputError("Name the run folders to compare.")
    return list(dict.fromkeys(Path(os.path.abspath(folder)) for folder in folders))
