"""torchhawkes fit"""

import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from omegaconf import DictConfig, open_dict

from torchhawkes.analysis.tables import summary_text
from torchhawkes.cli.config import build, build_events, build_model, output_path, plain, was_overridden
from torchhawkes.cli.simulate import simulate_city
from torchhawkes.data.describe import describe
from torchhawkes.data.events import Events
from torchhawkes.model.problem import choose_device
from torchhawkes.runs.fit import begin
from torchhawkes.runs.folder import require_unused
from torchhawkes.runs.posterior import Posterior


def run(config: DictConfig) -> None:
    out = output_path(config)
    require_unused(out)
    made_up = config.data.path is None and "distances" not in config.locations
    events, truth = _city(config) if made_up else (build_events(config), None)
    model, sampler = build_model(config), build(config.sampler)
    print(describe(events).short())
    backend = model._engine(choose_device(model)).backend
    print(
        f"Fitting on the {backend} back end. To watch: tensorboard --logdir {out / 'tensorboard'}", flush=True
    )
    settings = {name: config[name] for name in ("seed", "searches", "threads")}
    options = {"workers": config.workers, "progress": config.progress, "config": plain(config)}
    report(lambda: begin(model, events, sampler, settings, out, **options), out, truth)


def report(finish: Callable[[], Posterior], out: Path, truth: Mapping[str, float] | None = None) -> None:
    """Print the result of `finish`, or how to go on if it is stopped."""
    started = time.monotonic()
    try:
        posterior = finish()
    except (KeyboardInterrupt, SystemExit):
        if (out / "run.json").exists():
            print(f"\nStopped. To go on: torchhawkes resume {out}", file=sys.stderr)
        raise
    print(f"\n{summary_text(posterior.summary(), truth)}\n")
    print(f"Finished in {time.monotonic() - started:.0f} s. The results are in {out}: open report.html")


def _city(config: DictConfig) -> tuple[Events, dict[str, float]]:
    """Simulate a rounded city, and unless told otherwise fit it with the box that matches its rounding."""
    city = config.simulation
    print(f"No data.path was given, so this fits a simulated city, rounded to {city.rounding} km.")
    events, truth = simulate_city(city, config.seed)
    with open_dict(config):
        if not was_overridden("locations"):
            config.locations = {"_target_": "torchhawkes.BoxPrior"}
        if config.locations._target_ == "torchhawkes.BoxPrior" and config.locations.get("width") is None:
            config.locations.width = city.rounding
    return events, truth
