import numpy as np
import pytest
import torch

import torchhawkes as th
from tests.analysis.truth import Town, known, town, town_model
from torchhawkes.analysis.checks import run_checks
from torchhawkes.analysis.parents import BACKGROUND
from torchhawkes.model.triggers.base import pair_log_rates


def dense_chances(problem, process, locations):
    """Column j is the chance that event j is the parent, and the last that the background is."""
    history, model = process.at(problem.times, locations), problem.model
    with torch.no_grad():
        pairs = pair_log_rates(model.trigger, history.times, history.locations, history)
        background = model.background.log_rate(history.times, history.locations, history)
    return torch.column_stack([pairs, background]).softmax(1).numpy()


@pytest.mark.parametrize("kind", ["slow", "etas"])
def test_parents_match_a_dense_search_in_each_group(kind):
    rng, drawn = np.random.default_rng(0), town(0, duration=150.0)
    order = rng.permutation(len(drawn))
    times, locations = (values[order] for values in drawn.to_numpy())
    columns = {"mag": rng.exponential(0.5, len(order))}
    events = th.Events(times.round(1), locations, groups=rng.choice(["a", "b"], len(order)), columns=columns)
    model = town_model(rate=0.05, time_scale=40.0)
    if kind == "etas":
        trigger = th.ETASTrigger(
            0.5, 0.1, 5.0, weight_growth=1.5, space_growth=0.3, time="exponential", space="gaussian"
        )
        model = th.HawkesModel(background=Town(0.05), trigger=trigger)
    problem, draws = known(model, events)
    checks = run_checks(problem, draws)
    for process in problem.processes:
        chances, members = dense_chances(problem, process, problem.reported), process.members.numpy()
        np.testing.assert_array_equal(checks.parents[members], np.r_[members, BACKGROUND][chances.argmax(1)])
        np.testing.assert_allclose(checks.chances[members], chances.max(1), atol=1e-7)
    assert 0.3 < np.mean(checks.parents != BACKGROUND) < 0.99


def test_chances_are_averaged_over_the_latent_locations():
    model = town_model()
    model.locations = th.BoxPrior(0.3)
    problem, draws = known(model, town(1), length=8)
    snapshots = torch.from_numpy(draws.events["locations"].snapshots).flatten(0, 1)
    chances = np.mean([dense_chances(problem, problem.processes[0], places) for places in snapshots], axis=0)
    draws.events["self_excited"].mean[:] = 1 - chances[:, -1]
    checks = run_checks(problem, draws)
    np.testing.assert_allclose(checks.chances, chances.max(1), atol=1e-7)


def test_the_chances_are_as_often_right_as_they_say():
    events = town(2, duration=600.0)
    checks = run_checks(*known(town_model(), events))
    right = checks.parents == events.columns["parent"]
    assert abs((right - checks.chances).sum()) < 3 * np.sqrt((checks.chances * (1 - checks.chances)).sum())
