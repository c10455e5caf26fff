"""The intervals of latent times, their window and their proposals."""

import numpy as np
import pytest
import torch
from scipy.stats import kstest

import torchhawkes as th
from tests.model.districts import bound


def events_at(times, **options):
    return th.Events(times, np.arange(2.0 * len(times)).reshape(-1, 2), **options)


def intervals(events, *args, **options):
    problem = bound(None, events, times=th.IntervalTimes(*args, **options))
    history = problem.processes[0].history
    return problem.timing._lower.tolist(), problem.timing._upper.tolist(), (history.start, history.end)


@pytest.mark.parametrize(("anchor", "shift"), [("start", 0), ("middle", -12), ("end", -24)])
def test_resolution_gives_intervals_and_a_window_that_holds_them(anchor, shift):
    events = events_at(["2020-03-01", "2020-03-04", "2020-03-01"], time_unit="hours")
    lower, upper, window = intervals(events, "1 day", anchor=anchor)
    assert lower == [shift, 72 + shift, shift]
    assert upper == [24 + shift, 96 + shift, 24 + shift]
    assert window == (shift, 96 + shift)


def test_months_are_the_calendar_s():
    assert intervals(events_at(["2020-01-01", "2020-02-01", "2020-04-01"]), "1 month")[1] == [31, 60, 121]


def test_columns_give_intervals_and_leave_some_events_exact():
    events = events_at([0.0, 2, 3], columns={"from": [-1.0, 2, 3], "to": [0.5, 2, 9]}, window=(-0.5, 5))
    assert intervals(events, start="from", end="to") == ([-0.5, 2, 3], [0.5, 2, 5], (-0.5, 5))
    assert intervals(events, 1, end="to")[:2] == ([0, 2, 3], [1.5, 3, 5])
    problem = bound(None, events, times=th.IntervalTimes(start="from", end="to"))
    position = torch.tensor([0.0] * 6 + [0.25, 4.5], dtype=torch.float64)
    assert problem.size == len(position)
    assert problem.times_at(position).tolist() == [0.25, 2, 4.5]


def test_each_group_has_its_own_window():
    events = events_at([0.0, 1, 2, 5, 6, 8], groups=list("aaabbb"))
    problem = bound(None, events, times=th.IntervalTimes(1))
    assert [process.history[2:4] for process in problem.processes] == [(0, 3), (5, 9)]


@pytest.mark.parametrize("step", [0.1, 1.0])
def test_proposals_spread_from_one_end_to_uniform(step):
    starts = np.arange(5000.0)
    timing = bound(None, events_at(starts), times=th.IntervalTimes(2.5)).timing
    free, generator = torch.tensor(starts), torch.Generator().manual_seed(0)
    for _ in range(40):
        free, log_ratio = timing._propose(free, torch.full((5000,), step), generator)
        assert not log_ratio.any()
    assert kstest(free.numpy() - starts, "uniform", args=(0, 2.5)).pvalue > 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "need times.resolution"),
        ({"resolution": 0}, "must be positive"),
        ({"resolution": "1 day"}, "set data.time_unit"),
        ({"resolution": 1, "anchor": "noon"}, "times.anchor"),
        ({"resolution": 1}, "outside data.window in row 3"),
        ({"end": "to"}, "ends before it starts in row 2"),
        ({"end": "until"}, "times.end: there is no column"),
    ],
)
def test_errors(options, message):
    with pytest.raises(th.InputError, match=message):
        intervals(events_at([0.0, 2, 3], columns={"to": [1.0, 1, 4]}, window=(0, 3)), **options)
