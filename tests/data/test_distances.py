import io

import numpy as np
import pandas as pd
import pytest

from torchhawkes.data.distances import read_distances
from torchhawkes.errors import InputError

SQUARE = ",Rome,New York,Oslo\nRome,0,6.5,2\nNew York,6.5,0,\nOslo,2,NA,0\n"
LONG = "from,to,distance\nRome,New York,6.5\nOslo,Rome,2\n"
MATRIX = [[0, 6.5, 2], [6.5, 0, np.nan], [2, np.nan, 0]]


def assert_same(distances):
    assert distances.labels.tolist() == ["Rome", "New York", "Oslo"]
    np.testing.assert_array_equal(distances.matrix, MATRIX)


@pytest.mark.parametrize(
    "content",
    [
        SQUARE,
        SQUARE[1:],
        "Distance\n\n" + SQUARE,
        SQUARE.replace(",", ";").replace(".", ",").encode("utf-16"),
        "city,OSLO,Rome,New.York\nRome,2,0,6.5\nNew York,,6.5,0\nOslo,0,2,\n",
        ",Rome,New York,Oslo\nRome\nNew York,6.5\nOslo,2,\n",
        LONG,
        LONG + "Rome,Oslo,2\nOslo,Oslo,0\n",
        LONG.replace("from,to,distance", "a,b,km"),
        ",Distance,To,From\n0,6.5,New York,Rome\n1,2,Rome,Oslo\n",
    ],
)
def test_square_and_long_tables_agree(write, content):
    assert_same(read_distances(write(content)))


def test_data_frames(write):
    square = pd.read_csv(io.StringIO(SQUARE), index_col=0)
    for source in (square, square.reset_index(), pd.read_csv(io.StringIO(LONG)), write(square.to_parquet())):
        assert_same(read_distances(source))


def test_numbers_as_labels(write):
    for source in (write(",0,1\n0,0,5\n1,5,0\n"), pd.DataFrame([[0, 5], [5, 0]])):
        distances = read_distances(source)
        assert (distances.labels.tolist(), distances.matrix.tolist()) == (["0", "1"], [[0, 5], [5, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SQUARE.replace("6.5", "-1"), "from 'Rome' to 'New York' is -1"),
        (SQUARE.replace("Oslo,2", "Oslo,3"), "from 'Rome' to 'Oslo' is 2, but 3 the other way"),
        (SQUARE.replace("Rome,0", "Rome,1"), "must be 0"),
        (SQUARE.replace("\nOslo", "\nBergen"), "only rows: 'Bergen'; only columns: 'Oslo'"),
        (SQUARE.replace("Oslo", "Rome"), "'Rome' are repeated"),
        (SQUARE.replace("NA", "far"), "'far' in row 4, column 'New York'"),
        (LONG + "Oslo,Rome,2\n", "repeated in rows 3, 4"),
        (LONG + "Rome,Oslo,9\n", "the other way"),
        (LONG + ",Oslo,9\n", "label is blank in row 4"),
        ("Rome,Oslo,2\nRome,Bern,3\nOslo,Bern,4\n", "not a header"),
        ("0,1,2\n1,0,3\n2,3,0\n", "no labels"),
        ("from,to,distance\nRome,Oslo,\n", "no positive distance"),
    ],
)
def test_bad_tables_name_the_entry(write, content, message):
    with pytest.raises(InputError, match=message):
        read_distances(write(content))


def test_the_influenza_table(shared):
    path = shared / "data/flu_country_distances.csv"
    np.testing.assert_allclose(read_distances(path).matrix, pd.read_csv(path, index_col=0), rtol=1e-15)
