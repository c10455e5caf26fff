"""Do intervals cover the trigger's parameters when events are known only by their district or their day?

Each replicate is coarsened in space or in time, and fitted three ways: at the centres of the districts or
days, at one random draw within them, and with those values inferred. A fit to the true values shows how much
of any miss is the model's own.
"""

import warnings
from functools import cache, partial

import numpy as np
import shapely

import torchhawkes as th
from experiments.replicates import (
    Result,
    covers,
    markdown_table,
    publish,
    run_replicates,
    share_with_error,
    study_parser,
)

TRUTH = {"space_scale": 0.7, "time_scale": 0.4, "weight": 0.4}  # km, days, children per event
LEVELS = (0.5, 0.8, 0.95)
# The kernel background is not the true one, and in a denser city it absorbs some of the trigger's weight.
DAYS, CITY_SD_KM, DISTRICT_KM = 365, 20.0, 1.5
# The space scale moves only as fast as the events within their districts do.
LONGER = {"district, inferred": 2}


@cache
def districts() -> shapely.STRtree:
    """Tile the plane, to well beyond any event, with irregular cells of mean area DISTRICT_KM²."""
    edge = 5.5 * CITY_SD_KM
    seats = np.random.default_rng(0).uniform(-edge, edge, (round((2 * edge / DISTRICT_KM) ** 2), 2))
    return shapely.STRtree(shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seats))))


def simulate(rng: np.random.Generator) -> th.Events:
    """Simulate about 200 events on a background that is smooth enough for the kernel background to fit."""
    count = rng.poisson(120)
    background = th.Events(
        rng.uniform(0, DAYS, count), rng.normal(0, CITY_SD_KM, (count, 2)), window=(0, DAYS)
    )
    return th.simulate(th.ExpGaussianTrigger(**TRUTH), background, seed=int(rng.integers(2**31)))


def treatments(events: th.Events, rng: np.random.Generator) -> dict[str, tuple[th.HawkesModel, th.Events]]:
    """Return each way of fitting one simulation."""
    times, locations = events.to_numpy()
    index = districts().query_nearest(shapely.points(locations), all_matches=False)[1]
    cells = districts().geometries
    centroids = shapely.get_coordinates(shapely.centroid(cells[index]))
    by_district = th.Events(times, centroids, columns={"district": index}, window=events.window)
    polygons = th.PolygonPrior({str(i): cells[i] for i in np.unique(index)}, "district")
    # With so few events, skipping pairs costs more than it saves.
    model = partial(th.HawkesModel, tolerance=0)
    days, exact = np.floor(times), model()
    return {
        "none, true values": (exact, events),
        "district, centres": (exact, by_district),
        "district, jittered": (exact, polygons.perturb(by_district, seed=int(rng.integers(2**31)))),
        "district, inferred": (model(locations=polygons), by_district),
        "day, centres": (exact, events.replace(times=days + 0.5)),
        "day, jittered": (exact, events.replace(times=days + rng.random(len(days)))),
        "day, inferred": (model(times=th.IntervalTimes(1)), events.replace(times=days)),
    }


def replicate(index: int, warmup: int, draws: int) -> Result:
    rng = np.random.default_rng([index, 2])
    result = {}
    for name, (model, events) in treatments(simulate(rng), rng).items():
        sampler = th.HMC(chains=1, warmup=warmup, draws=draws * LONGER.get(name, 1), steps=4)
        seed = int(rng.integers(2**31))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            posterior = th.fit(model, events, sampler=sampler, seed=seed, searches=2, progress=False)
        rows = posterior.summary()["parameters"]
        result[name] = {
            key: {
                "covered": [
                    bool(covers(posterior.draws[f"trigger.{key}"], truth, level)) for level in LEVELS
                ],
                **{figure: rows[f"trigger.{key}"][figure] for figure in ("median", "ess_bulk")},
            }
            for key, truth in TRUTH.items()
        }
    return result


def table(results: list[Result]) -> str:
    text = f"Coverage over {len(results)} replicates, with its standard error.\n"
    for key, truth in TRUTH.items():
        rows = [
            ["Coarsening, method", *(f"{level:.0%}" for level in LEVELS), "Median estimate", "Median ESS"]
        ]
        for name in results[0]:
            fits = [result[name][key] for result in results]
            coverage = [share_with_error([fit["covered"][k] for fit in fits]) for k in range(len(LEVELS))]
            median, ess = (np.median([fit[figure] or 0 for fit in fits]) for figure in ("median", "ess_bulk"))
            rows.append([name, *coverage, f"{median:.3g}", f"{ess:.0f}"])
        text += f"\n`trigger.{key}` = {truth}\n\n{markdown_table(rows)}\n"
    return text


def main() -> None:
    parser = study_parser(__doc__, "coarse_coverage", replicates=100)
    parser.add_argument("--warmup", type=int, default=50)
    parser.add_argument("--draws", type=int, default=150)
    options = parser.parse_args()
    settings = {"warmup": options.warmup, "draws": options.draws}
    if results := run_replicates(partial(replicate, **settings), options, settings):
        publish(table(results), options.out / "coverage.md")


if __name__ == "__main__":
    main()
