"""Downloads, tested against loopback ports only."""

import shutil
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from torchhawkes.data.datasets import fetch
from torchhawkes.errors import InputError

UNKNOWN_LOCS = "/andrewjholbrook/unknown_locs/2c1181b7f46f4f7ea791eb773c3fcb8436d9746f/data"
FOLDERS = {
    "2018_data.rds": UNKNOWN_LOCS,
    "wildfiresData.rds": UNKNOWN_LOCS,
    "coordinates_and_times.txt": "/andrewjholbrook/FluHawkes/8ba5a9edd7ca91deb19247b0398603c425d18995/data",
    "h3_Deff.txt": "/suchard-group/MassiveMDS/48f543630ef0da45c016820d7ddc2f245376736e/inst/extdata",
}


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    """Every test starts with an empty cache, and an address that is reserved but not listening."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("TORCHHAWKES_DATA_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("TORCHHAWKES_CACHE", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.fixture
def served(offline, shared, monkeypatch):
    """What a loopback server gives for each path."""
    files = {f"{at}/{name}": (shared / "data/upstream" / name).read_bytes() for name, at in FOLDERS.items()}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path in files else 404)
            self.end_headers()
            self.wfile.write(files.get(self.path, b""))

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("TORCHHAWKES_DATA_URL", f"http://127.0.0.1:{server.server_port}/")
        yield files
        server.shutdown()


@pytest.mark.parametrize("name", ["dc_gunfire", "alaska_wildfires", "flu_cases", "flu_country_distances"])
def test_downloads_equal_the_tidy_files_and_are_cached(served, shared, name):
    path = fetch(name)
    tidy = shared / "data" / f"{name.replace('gunfire', 'gunfire_2018')}.csv"
    pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(tidy), rtol=1e-13, atol=0)
    served.clear()
    assert fetch(name) == path


def test_a_changed_file_is_refused(served, tmp_path):
    served[f"{UNKNOWN_LOCS}/2018_data.rds"] += b"!"
    with pytest.raises(InputError, match="did not give the expected file"):
        fetch("dc_gunfire")
    assert not list(tmp_path.glob("*.rds")) + list(tmp_path.glob("*.csv"))


def test_offline_advice_works_when_followed(shared):
    with pytest.raises(InputError, match=rf"http://127.0.0.1:\d+{UNKNOWN_LOCS}/2018_data.rds") as error:
        fetch("dc_gunfire")
    shutil.copy(shared / "data/upstream/2018_data.rds", str(error.value).split("save it as ")[1])
    assert len(pd.read_csv(fetch("dc_gunfire"))) == 3982


def test_unknown_name():
    with pytest.raises(InputError, match="flu_cases"):
        fetch("flu")
