"""Small problems whose latent locations are known."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import truncnorm

import torchhawkes as th


def noisy_distances(points, sigma, seed=0):
    latent = cdist(points, points)
    drawn = truncnorm.rvs(-latent / sigma, np.inf, latent, sigma, random_state=seed)
    return np.triu(drawn, 1) + np.triu(drawn, 1).T


def towns(count=8, events=40, groups=None, seed=0):
    """Return a table between towns in a plane, and events that share those towns."""
    rng = np.random.default_rng(seed)
    labels = np.array([f"town {number}" for number in rng.permutation(count)])
    table = {"labels": labels, "matrix": noisy_distances(rng.normal(0, 2, (count, 2)), 0.3, seed)}
    places = labels[np.concatenate([np.arange(count), rng.integers(count, size=events - count)])]
    which = None if groups is None else rng.choice(groups, events)
    return table, th.Events(rng.uniform(0, 10, events), columns={"town": places}, groups=which)


def between_events(table, places):
    """Expand a table between places to one between events."""
    rows = [list(table["labels"]).index(place) for place in places]
    return table["matrix"][np.ix_(rows, rows)]


def pair_log_densities(observed, points, sigma):
    latent = cdist(points, points)
    return truncnorm.logpdf(observed, -latent / sigma, np.inf, latent, sigma)
