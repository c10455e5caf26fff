"""A fit that takes a second or so."""

import warnings

import numpy as np

import torchhawkes as th

TRUTH = {"weight": 0.4, "space_scale": 0.08, "time_scale": 0.5}


def city(background=60, rounding=0.2, seed=0):
    return th.simulate(th.ExpGaussianTrigger(**TRUTH), background, rounding=rounding, seed=seed)


def quietly(function, *args, **options):
    """Call fit or resume in this process. Chains this short always draw warnings."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return function(*args, **{"workers": 1, "progress": False, **options})


def small_fit(model=None, events=None, *, draws=20, **options):
    model = model or th.HawkesModel(locations=th.BoxPrior(0.2))
    options = {"sampler": th.HMC(chains=2, warmup=25, draws=draws, steps=4), "searches": 2, **options}
    return quietly(th.fit, model, city() if events is None else events, **options)


def assert_same_draws(first, second):
    np.testing.assert_equal(first.draws, second.draws)
    np.testing.assert_equal(first.event_draws(), second.event_draws())
