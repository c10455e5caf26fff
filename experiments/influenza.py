"""Draw the paper's influenza pictures, from a finished `torchhawkes fit experiment=influenza`.

Give the naive run too (`locations=exact`) to set its map and densities beside those of the full model.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

import torchhawkes as th

_PANELS = {
    "trigger.time_scale": "trigger time scale, years",
    "trigger.space_scale": "trigger space scale, {space}",
    "normalized_weight": "normalised weight",
    "background.time_scale": "background time scale, years",
    "background.space_scale": "background space scale, {space}",
    "trigger.weight": "trigger weight",
}
_LABELLED_COUNTRIES = 12


def densities(posterior: Any) -> Figure:
    """Draw each parameter's posterior density, a curve per subtype."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    space = posterior.summary()["units"]["space"] or "air-traffic distance"
    for axes, (name, label) in zip(figure.subplots(2, 3).flat, _PANELS.items(), strict=True):
        draws = {
            group: posterior.draws[f"{group}.{name}"].ravel() for group in np.unique(posterior.events.groups)
        }
        together = np.concatenate(list(draws.values()))
        wide = name != "normalized_weight" and together.max() > 30 * together.min()
        for group, values in draws.items():
            values = np.log10(values) if wide else values
            grid = np.linspace(values.min(), values.max(), 200)
            x, y = 10**grid if wide else grid, gaussian_kde(values)(grid)
            axes.plot(x, y, label=group)
            axes.fill_between(x, y, alpha=0.2)
        axes.set(
            xlabel=label.format(space=space), xscale="log" if wide else "linear", yticks=[], ylim=(0, None)
        )
        if not wide:
            axes.locator_params(axis="x", nbins=5)
    figure.axes[0].legend(frameon=False)
    figure.supylabel("posterior density", fontsize="medium")
    return figure


def maps(full: Any, naive: Any = None) -> Figure:
    """Draw the cases on the globe and in the latent space, coloured by the probability of self-excitation."""
    table = full.event_table()
    globes = {"BMDS-Hawkes model": table} | ({} if naive is None else {"Naive model": naive.event_table()})
    figure = Figure(figsize=(14, 6.5), layout="constrained")
    panels = figure.subplot_mosaic([[title, "latent"] for title in globes])
    for title, cases in globes.items():
        _scatter(panels[title], cases, "lon", "lat")
        panels[title].set(
            title=title, xlabel="longitude", ylabel="latitude", xlim=(-180, 180), ylim=(-60, 80)
        )
    latent = panels["latent"]
    points = _scatter(latent, table, "latent1_mean", "latent2_mean")
    latent.set(title="Latent space, on its first two principal axes", xlabel="axis 1", ylabel="axis 2")
    centres = table.groupby("country")[["latent1_mean", "latent2_mean"]].mean()
    labelled: list[str] = []
    for country in table["country"].value_counts().index[:_LABELLED_COUNTRIES]:
        # A label is long and low, and one that would cover another is left out.
        if ((centres.loc[labelled] - centres.loc[country]).abs() > [1.5, 0.3]).any(axis=1).all():
            latent.annotate(
                country, centres.loc[country], xytext=(7, 5), textcoords="offset points", fontsize=8
            )
            labelled.append(country)
    figure.colorbar(points, ax=latent, label="posterior probability of self-excitation", shrink=0.7)
    return figure


def _scatter(axes: Any, cases: Any, x: str, y: str) -> Any:
    """Hundreds of cases share a spot, so the rare background ones are drawn smaller and on top."""
    cases = cases.sort_values("p_self_excited", ascending=False)
    shares = cases["p_self_excited"]
    axes.set_aspect("equal")
    axes.grid(alpha=0.2)
    return axes.scatter(
        cases[x], cases[y], 10 + 50 * shares, shares, cmap="coolwarm", vmin=0, vmax=1, linewidths=0
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("--naive", type=Path)
    parser.add_argument("--out", type=Path, default=Path("outputs/influenza"))
    options = parser.parse_args()
    try:
        full, naive = th.load(options.run), options.naive and th.load(options.naive)
    except th.InputError as error:
        raise SystemExit(str(error)) from None
    figures = {"densities": densities(full), "maps": maps(full, naive)}
    if naive is not None:
        figures["densities_naive"] = densities(naive)
    options.out.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(options.out / f"influenza_{name}.png", dpi=110)
    print(f"Wrote {len(figures)} pictures to {options.out}")


if __name__ == "__main__":
    main()
