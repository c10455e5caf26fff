"""Test the BMDS-Hawkes model on simulated data: does it find the parameters, distances and dimension?

Each replicate simulates about 200 events in three dimensions. The fit sees only their times and noisy
distances, a fifth of which are missing.
"""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.stats import truncnorm

import torchhawkes as th
from experiments.replicates import Result, covers, markdown_table, publish, run_replicates, study_parser

_DIM, _SIGMA, _MISSING = 3, 0.4, 0.2
_TRIGGER = {"weight": 0.5, "space_scale": 0.1, "time_scale": 0.5}
_TRUTH = {**{f"trigger.{name}": value for name, value in _TRIGGER.items()}, "locations.sigma": _SIGMA}


def replicate(index: int, draws: int, dims: list[int]) -> Result:
    rng = np.random.default_rng(index)
    seeds = th.Events(rng.uniform(0, 100, 100), rng.normal(0, 2, (100, _DIM)), window=(0, 100))
    times, points = th.simulate(th.ExpGaussianTrigger(**_TRIGGER), seeds, seed=index).to_numpy()
    true = pdist(points)
    observed = truncnorm.rvs(-true / _SIGMA, np.inf, true, _SIGMA, random_state=rng)
    observed[rng.random(len(true)) < _MISSING] = np.nan
    model, events = (
        th.HawkesModel(locations=th.BMDS(squareform(observed), _DIM)),
        th.Events(times, window=(0, 100)),
    )
    options: dict[str, Any] = {"seed": index, "searches": 4, "workers": 1, "progress": False}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        posterior = th.fit(model, events, sampler=th.HMC(chains=1, warmup=150, draws=draws), **options)
        short = th.HMC(chains=1, warmup=40, draws=40, steps=10)
        scores = th.crossval(model, events, dims=dims, folds=3, pairs="places", sampler=short, **options)
    latent = np.stack([pdist(draw) for draw in posterior.event_draws()[1][0]])[None]
    return {
        "medians": {name: float(np.median(posterior.draws[name])) for name in _TRUTH},
        "covered": {name: bool(covers(posterior.draws[name], value, 0.95)) for name, value in _TRUTH.items()},
        "distances_covered": float(covers(latent, true, 0.95).mean()),
        "distances_error": float(np.sqrt(np.mean((latent.mean((0, 1)) - true) ** 2))),
        "dim": int(scores["dim"][scores["lpd"].idxmax()]),
    }


def report(results: list[Result]) -> str:
    rows = [["Parameter", "Truth", "Mean posterior median", "95% intervals that hold the truth"]]
    for name, value in _TRUTH.items():
        median = np.mean([result["medians"][name] for result in results])
        covered = sum(result["covered"][name] for result in results)
        rows.append([name, f"{value:g}", f"{median:.3g}", f"{covered} of {len(results)}"])
    covered, error = (np.mean([r[key] for r in results]) for key in ("distances_covered", "distances_error"))
    return (
        f"{markdown_table(rows)}\n\n"
        f"Latent distances: {covered:.1%} lie in their 95% intervals, and the posterior means are off by "
        f"{error:.3f} (root mean square) where the observed ones are off by about {_SIGMA}.\n"
        f"Cross-validation chose the dimensions {[r['dim'] for r in results]}; the truth is {_DIM}.\n"
    )


def main() -> None:
    parser = study_parser(__doc__, "influenza_simulation", replicates=10)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 3, 4, 5])
    options = parser.parse_args()
    settings = {"draws": options.draws, "dims": options.dims}
    if results := run_replicates(partial(replicate, **settings), options, settings):
        publish(report(results), options.out / "influenza_simulation.md")


if __name__ == "__main__":
    main()
