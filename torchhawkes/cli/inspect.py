"""torchhawkes inspect"""

from omegaconf import DictConfig

from torchhawkes.cli.config import build_events
from torchhawkes.data.describe import describe


def run(config: DictConfig) -> None:
    print(describe(build_events(config)).long())
