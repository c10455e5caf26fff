import inspect
import json
from importlib.resources import files

import numpy as np
import pandas as pd
import pyproj
import pytest
import yaml

import torchhawkes as th
from torchhawkes.data.reading import read_events
from torchhawkes.data.units import area_factor
from torchhawkes.errors import InputError

QUAKES = """time,lat,lon,mag,type,error
2020-01-01,35.0,-117.0,1.0,quake,0.5
2020-01-02,35.1,-117.1,2.5,Quake,
2020-01-03,35.2,-117.2,3.0,blast,0.7
2020-01-04,35.3,-117.3,,quake,NA
2020-01-05,35.4,-117.4,4.0,ice,0.9
"""


def degrees(lon, lat, **options):
    return read_events(pd.DataFrame({"time": range(len(lon)), "lon": lon, "lat": lat}), **options)


def test_the_config_lists_exactly_the_options():
    config = yaml.safe_load((files("torchhawkes.conf") / "data/default.yaml").read_text())
    _, *options = inspect.signature(read_events).parameters.values()
    assert config == {"path": None} | {o.name: [] if o.default == () else o.default for o in options}


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("mag>=2.5", [3, 4, 6]),
        ("35.0 < LAT <= 35.3", [3, 4, 5]),
        ("-117.1>lon>-118", [4, 5, 6]),
        ("type=quake", [2, 3, 5]),
        ("type!=blast|ice", [2, 3, 5]),
        ("mag=1|3|4", [2, 4, 6]),
        ("error!=", [2, 4, 6]),
        (["time>=2020-01-02", "time<2020-01-05"], [3, 4, 5]),
    ],
)
def test_filters_keep_and_count(read, where, rows):
    events = read(QUAKES, where=where)
    assert events.rows.tolist() == rows
    assert sum(events.dropped.values()) == 2
    assert events.to_numpy()[0][0] == 0


def test_single_precision_passes_a_filter_at_its_own_value():
    frame = pd.DataFrame({"time": [1, 2, 3], "mag": np.float32([2.1, 2.1, 3])})
    assert len(read_events(frame, coords=[], where="mag>=2.1")) == 3


def test_unused_columns_that_may_matter_are_reported(read):
    notes = read("time,x,y,z,tz\n1,0,0,0,EST\n2,1,1,1,PST\n3,2,2,2,EST\n").notes
    assert [note.split()[1] for note in notes] == ["z", "tz"]


def test_fill_is_stated(read):
    events = read(QUAKES.replace(",", ";").replace(".", ","), fill=["error=1.5"])
    assert events.columns["error"].tolist() == [0.5, 1.5, 0.7, 1.5, 0.9]
    assert events.notes == ["Blank cells were filled with error=1.5 in 2 of the rows."]


def test_invalid_rows_are_named_or_counted(read):
    text = QUAKES.replace("2020-01-01", "2020-01-41").replace("35.2", "95")
    with pytest.raises(InputError, match=r"row 2 \(the first is '2020-01-41'\).*data\.drop_invalid"):
        read(text)
    events = read(text, drop_invalid=True)
    assert events.dropped == {"time is missing or not a date": 1, "lat is not a latitude from -90 to 90": 1}
    assert events.rows.tolist() == [3, 5, 6]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "mag>3.5"}, "too few events: 1"),
        ({"where": "type=quack"}, "never 'quack'"),
        ({"where": "mag"}, "cannot read 'mag'"),
        ({"where": "1<mag>2"}, "cannot read"),
        ({"where": "mag>big"}, "with a number"),
        ({"where": "type>1"}, "type is not a number"),
        ({"where": "depth>1"}, "data.where: there is no column 'depth'"),
        ({"fill": "error"}, "COLUMN=VALUE"),
        ({"group": "type"}, "have one event"),
        ({"window": ["2020-01-02", "2020-02-01"]}, "outside data.window in row 2"),
        ({"window": [1]}, "start, end"),
        ({"lon": "lat", "lat": "lon"}, "not a latitude"),
        ({"lon": "lon"}, "both data.lon and data.lat"),
        ({"coords": ["lon", "lon"]}, "twice"),
        ({"coords": [], "crs": "earth"}, "have none"),
        ({"crs": "EPSG:4326"}, "not a flat map"),
        ({"crs": "mercator!"}, "unknown"),
        ({"time_zone": "Mars/Olympus"}, "unknown"),
        ({"time_format": "YYYY-MM-DD"}, "must be a pattern"),
        ({"drop_invalid": "no"}, "true or false"),
        ({"encoding": "runes"}, "unknown"),
        ({"space_unit": "acres"}, "unknown unit"),
    ],
)
def test_bad_options_get_one_line(read, options, message):
    with pytest.raises(InputError, match=message) as error:
        read(QUAKES, **options)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("time,timestamp,a,x,y", "time could be 'time', 'timestamp'"),
        ("time,lon,lat,x,y", "coordinates could be"),
        ("a,b,c,x,y", r"name it with data\.time"),
        ("time,a,b,c,d", "found no coordinates"),
        ("a,b,t,x,y", "same time"),
    ],
)
def test_asks_instead_of_guessing(read, header, message):
    with pytest.raises(InputError, match=message):
        read(header + "\n1,2,3,4,5\n2,3,3,5,6\n3,4,3,6,7\n")


def test_units_in_the_header(read):
    text = "Time (hours),x_m,y_m,tract\n1,0,0,9501.10\n2,1,1,9501.1\n3,2,2,7\n"
    events = read(text)
    assert (events.time_unit, events.space_unit) == ("hours", "m")
    assert events.labels("tract").tolist() == ["9501.10", "9501.1", "7"]
    with pytest.raises(InputError, match="disagree"):
        read(text, space_unit="km")


def test_warns_of_degrees_taken_as_flat_and_of_stand_ins(read):
    assert "data.lon=x data.lat=y" in read(QUAKES.replace("lat,lon", "y,x")).notes[0]
    assert "row 2 may stand for a missing" in read(QUAKES.replace("35.0,-117.0", "0,0")).notes[0]


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        ([179.5, -179.5, 179.9], [-17, -18, -16]),
        ([179.5, 180.5, 181], [52, 53, 51]),
        ([0, 120, 240], [89, 89, 88]),
    ],
)
def test_local_map_keeps_distances_across_the_date_line_and_pole(lon, lat):
    events = degrees(lon, lat)
    xy = events.to_numpy()[1]
    expected = pyproj.Geod(ellps="WGS84").line_lengths(lon, lat)
    np.testing.assert_allclose(np.linalg.norm(np.diff(xy, axis=0), axis=1) * 1000, expected, rtol=1e-3)
    back = events.projection.to_degrees(xy)
    np.testing.assert_allclose((back - np.c_[lon, lat] + 180) % 360, 180, atol=1e-7)


def test_worldwide_events_are_never_flattened_silently():
    lon, lat = [0, 90, 180, 30], [0, 0, 10, 60]
    events = degrees(lon, lat)
    np.testing.assert_allclose(events.to_numpy()[1][:2], [[6378.137, 0, 0], [0, 6378.137, 0]], atol=1e-9)
    assert "Earth-centred" in events.notes[-1]
    assert "distorts" in degrees(lon, lat, crs="local").notes[-1]
    assert "distorts" in degrees([10, 11, 12], [60, 60, 61], crs=3857).notes[0]


def test_a_crs_in_feet_gives_the_unit_asked_for():
    events = degrees([-74, -74, -73.9], [40.7, 40.71, 40.7], crs=2263, space_unit="m")
    xy = events.to_numpy()[1]
    assert np.linalg.norm(xy[1] - xy[0]) == pytest.approx(1110.5, abs=0.5)
    np.testing.assert_allclose(events.projection.box_widths(xy, 0.001), [[84.5, 111.05]] * 3, rtol=1e-3)


def test_gunfire_in_degrees_matches_the_projected_file(shared):
    times, xy = read_events(shared / "data/dc_gunfire_2018.csv").to_numpy()
    hours, local = read_events(shared / "data/dc_gunfire_2018_lonlat.csv", time_unit="hours").to_numpy()
    np.testing.assert_allclose(hours, times, atol=1e-8)
    steps = [np.linalg.norm(np.diff(points, axis=0), axis=1) for points in (local, xy)]
    np.testing.assert_allclose(*steps, rtol=1e-4, atol=1e-6)


def test_the_raw_fire_history_gives_the_papers_fires(shared):
    events = read_events(
        shared / "data/raw/alaska_fire_history.csv",
        time="discoverydatetime",
        lon="original_longitude",
        lat="original_latitude",
        crs="EPSG:3338",
        where=["53<original_latitude<75", "original_longitude<-120"],
        fill=["discoverysize=0"],
    )
    radius = np.sqrt(events.columns["DISCOVERYSIZE"] * area_factor("acres", "km") / np.pi)
    ours = np.column_stack([*events.to_numpy(), radius])
    tidy = np.loadtxt(shared / "data/alaska_wildfires.csv", delimiter=",", skiprows=1)
    ours, tidy = (table[np.lexsort(table.round(6).T[::-1])] for table in (ours, tidy))
    np.testing.assert_allclose(ours, tidy, rtol=1e-5, atol=1e-8)


def test_earthquake_catalogues(shared):
    assert len(read_events(shared / "data/raw/ridgecrest_comcat.csv")) == 829
    world = read_events(shared / "data/raw/usgs_all_month.csv", where="horizontalError!=")
    assert world.to_numpy()[1].shape == (11413 - 2755, 3)
    assert np.isfinite(world.columns["horizontalError"]).all()


def test_distortion_is_measured_on_the_ground():
    """This Austrian map counts longitude from Ferro, and is true to 0.01%. Web Mercator is not."""
    frame = pd.DataFrame({"t": [1, 2, 3], "lon": [10.2, 10.3, 10.5], "lat": [47.1, 47.2, 47.0]})
    assert th.read_events(frame, crs=31251).notes == []
    assert "up to 47." in th.read_events(frame, crs=3857).notes[0]
    with pytest.raises(th.InputError, match="cannot map"):
        th.read_events(frame, crs=22700)


@pytest.mark.parametrize(("code", "degrees"), [(4283, True), (4979, True), (28355, False)])
def test_geojson_is_in_degrees_if_its_system_is(code, degrees, tmp_path):
    features = [
        {"geometry": {"type": "Point", "coordinates": [145 + t / 10, -37]}, "properties": {"time": t}}
        for t in range(3)
    ]
    crs = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"}}
    (path := tmp_path / "a.geojson").write_text(json.dumps({"features": features, "crs": crs}))
    assert (th.read_events(path).projection is not None) == degrees
