"""The picture of the D.C. fit: where the shots moved, and what inferring their locations changes."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

import torchhawkes as th

_METRES = 1000


def picture(full: th.Posterior, naive: th.Posterior) -> Figure:
    figure = Figure(figsize=(9.5, 4.4), layout="constrained")
    panels = figure.subplot_mosaic([["map", "trigger"], ["map", "background"]])
    table = full.event_table().sort_values("displacement")
    dots = panels["map"].scatter(
        table["x_mean"],
        table["y_mean"],
        c=_METRES * table["displacement"],
        s=4,
        cmap="viridis_r",
        linewidths=0,
    )
    panels["map"].set(aspect="equal", xlabel="km", ylabel="km", title=f"{len(table):,} gunshots, D.C., 2018")
    figure.colorbar(dots, label="mean displacement from the report, m")
    for part in ("trigger", "background"):
        for label, posterior in {"locations inferred": full, "taken as exact": naive}.items():
            draws = _METRES * posterior.draws[f"{part}.space_scale"].ravel()
            grid = np.linspace(draws.min() - draws.std(), draws.max() + draws.std(), 200)
            panels[part].fill_between(grid, gaussian_kde(draws)(grid), alpha=0.6, label=label)
        panels[part].set(xlabel=f"{part} space scale, m", ylabel="posterior", yticks=[], ylim=(0, None))
    panels["trigger"].legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure
