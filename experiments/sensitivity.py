"""The paper's suggested sensitivity test: refit a run with its locations perturbed, and see what moves.

Each refit takes one draw from the run's location prior as the exact locations. Estimates that move by
more than their posterior sd depend on detail that the data do not hold.
"""

import copy
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import torchhawkes as th
from experiments.replicates import Result, markdown_table, run_replicates, study_parser


def refit(index: int, run: Path, draws: int, trust_code: bool) -> Result:
    """Return the posterior medians under perturbation number `index`."""
    original = th.load(run, trust_code=trust_code)
    model = copy.deepcopy(original.model)
    events = model.locations.perturb(original.events, seed=index)
    model.locations = th.ExactPrior()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        posterior = th.fit(model, events, sampler=th.NUTS(chains=1, draws=draws), seed=index, progress=False)
    return {name: row["median"] for name, row in posterior.summary()["parameters"].items()}


def table(fitted: dict[str, dict[str, float]], results: list[Result]) -> str:
    rows = [["Parameter", "Fitted median", "Perturbed medians", "Mean shift, in posterior sds"]]
    for name in results[0]:
        medians = np.array([result[name] for result in results])
        shift = (medians.mean() - fitted[name]["median"]) / fitted[name]["sd"]
        rows.append(
            [
                name,
                f"{fitted[name]['median']:.4g}",
                f"{min(medians):.4g} to {max(medians):.4g}",
                f"{shift:+.1f}",
            ]
        )
    return f"{len(results)} refits.\n\n{markdown_table(rows)}\n"


def main() -> None:
    parser = study_parser(__doc__, "sensitivity", replicates=10)
    parser.add_argument("run", type=Path, help="a finished run whose locations are not exact")
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--trust-code", action="store_true", help="import the run's own components")
    options = parser.parse_args()
    try:
        fitted = th.load(options.run).summary()["parameters"]
        job = partial(refit, run=options.run, draws=options.draws, trust_code=options.trust_code)
        results = run_replicates(job, options, {"fitted": fitted, "draws": options.draws})
    except th.InputError as error:
        raise SystemExit(str(error)) from None
    if results:
        (options.out / "sensitivity.md").write_text(table(fitted, results), encoding="utf-8")
        print(table(fitted, results))


if __name__ == "__main__":
    main()
