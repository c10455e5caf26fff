"""Bayesian spatiotemporal Hawkes processes for coarsely located events.

The names below are the whole public API. Each is imported on first use, so `import torchhawkes` is instant.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "Events": "data.events",
    "read_events": "data.reading",
    "read_distances": "data.distances",
    "HawkesModel": "model.hawkes",
    "Background": "model.backgrounds.base",
    "KernelBackground": "model.backgrounds.kernel",
    "ConstantBackground": "model.backgrounds.constant",
    "Trigger": "model.triggers.base",
    "ExpGaussianTrigger": "model.triggers.exp_gaussian",
    "SeparableTrigger": "model.triggers.separable",
    "ETASTrigger": "model.triggers.etas",
    "LocationPrior": "model.locations.base",
    "ExactPrior": "model.locations.exact",
    "BoxPrior": "model.locations.box",
    "DiscPrior": "model.locations.disc",
    "GaussianPrior": "model.locations.gaussian",
    "PolygonPrior": "model.locations.polygon",
    "MixedPrior": "model.locations.mixed",
    "IntervalTimes": "model.intervals",
    "BMDS": "model.locations.bmds",
    "Prior": "model.prior",
    "Priors": "model.priors",
    "PaperPriors": "model.priors",
    "NUTS": "inference.samplers",
    "HMC": "inference.samplers",
    "Metropolis": "inference.metropolis",
    "simulate": "analysis.simulation",
    "fit": "runs.fit",
    "compare": "runs.comparison",
    "crossval": "runs.crossval",
    "resume": "runs.fit",
    "merge": "runs.merge",
    "load": "runs.fit",
    "Posterior": "runs.posterior",
    "InputError": "errors",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'torchhawkes' has no attribute {name!r}")
    return getattr(import_module(f"torchhawkes.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
