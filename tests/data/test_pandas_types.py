"""DataFrames with nullable and Arrow columns."""

import datetime

import numpy as np
import pandas as pd
import pytest

import torchhawkes as th


@pytest.mark.parametrize("kind", ["float32", "Float32", "float[pyarrow]"])
def test_single_precision_passes_a_filter_at_its_written_value(kind):
    frame = pd.DataFrame({"t": [1, 2, 3, 4], "x": [0, 2, 1, 3], "y": 0, "mag": [2.1, 2.1, 3, 2]})
    assert len(th.read_events(frame.astype({"mag": kind}), where="mag>=2.1")) == 3


def test_arrow_dates_and_labels():
    dates = pd.array([datetime.date(2024, 1, day) for day in (1, 3, 9)], dtype="date32[pyarrow]")
    assert th.read_events(pd.DataFrame({"date": dates, "x": [0, 1, 3], "y": 0})).times.tolist() == [0, 2, 8]
    index = pd.Index(["b", "a", "c"], dtype=pd.ArrowDtype(pytest.importorskip("pyarrow").string()))
    table = pd.DataFrame([[1, 0, 3], [0, 1, 2], [2, 3, 0]], index, ["a", "b", "c"])
    distances = th.read_distances(table)
    assert pd.DataFrame(distances.matrix, distances.labels, distances.labels).loc["a", "c"] == 2


def test_nullable_columns_make_events():
    frame = pd.DataFrame(
        {"t": [1, 2, 3], "x": [0.5, 1, 2], "y": [1, 2, 3], "name": ["a", None, "b"]}
    ).convert_dtypes()
    events = th.Events(frame.t, frame[["x", "y"]], columns={"name": frame.name})
    np.testing.assert_equal(events.locations.numpy(), [[0.5, 1], [1, 2], [2, 3]])
    assert events.labels("name").tolist() == ["a", "", "b"]
