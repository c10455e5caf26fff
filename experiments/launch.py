"""Share a study's replicates among the jobs of a Hydra launcher. launch.yaml shows the command."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec

import hydra
from omegaconf import DictConfig

from torchhawkes.cli.jobs import allocation, as_job
from torchhawkes.cli.main import explained
from torchhawkes.errors import InputError


@hydra.main(config_path=".", config_name="launch", version_base="1.3")
def run_share(config: DictConfig) -> None:
    with as_job(user_code=False):
        if find_spec(module := f"experiments.{config.study}") is None:
            raise InputError(f"There is no study {config.study!r} in experiments/.")
        share = {"out": config.out, "first": config.first, "replicates": config.first + config.count}
        sys.argv = [module, *map(str, config.options), *(f"--{key}={value}" for key, value in share.items())]
        try:
            import_module(module).main()
        except SystemExit as stop:  # Hydra passes on a job's exceptions, but not its exit.
            raise InputError(f"{module} stopped: {stop.code}") from None


if __name__ == "__main__":
    os.environ.update(allocation(), HYDRA_FULL_ERROR="1")
    with explained():
        run_share()
