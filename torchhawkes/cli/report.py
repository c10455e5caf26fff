"""torchhawkes report"""

from pathlib import Path

from omegaconf import DictConfig

from torchhawkes.runs.fit import load


def run(config: DictConfig) -> None:
    folder = Path(str(config.run))
    print(f"Wrote {load(folder)._write_report(folder)}")
