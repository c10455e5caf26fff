"""torchhawkes resume"""

from pathlib import Path

from omegaconf import DictConfig

from torchhawkes.cli.fit import report
from torchhawkes.runs.fit import proceed
from torchhawkes.runs.run import Run


def run(config: DictConfig) -> None:
    folder = Path(str(config.run))
    earlier = Run(folder, trust_code=config.trust_code is True)
    report(
        lambda: proceed(earlier, config.sampler.draws, workers=config.workers, progress=config.progress),
        folder,
    )
