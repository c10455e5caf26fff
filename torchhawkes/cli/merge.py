"""torchhawkes merge"""

from pathlib import Path

from omegaconf import DictConfig

from torchhawkes.cli.compare import _run_folders
from torchhawkes.cli.config import output_path
from torchhawkes.cli.fit import report
from torchhawkes.runs.merge import pool
from torchhawkes.runs.run import Run


def run(config: DictConfig) -> None:
    given = [config.runs] if isinstance(config.runs, str | int) else config.runs
    folders, out = _run_folders([Path(str(path)) for path in given]), output_path(config)
    print(f"Pooling the chains of {len(folders)} runs.", flush=True)
    runs = [Run(folder, trust_code=config.trust_code is True) for folder in folders]
    report(lambda: pool(runs, out), out)
