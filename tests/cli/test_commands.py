import json
import re
import subprocess
import sys

import pandas as pd
import pytest
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchhawkes as th
from tests.cli.command import SHORT, torchhawkes


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def city():
    assert torchhawkes("simulate", "simulation.background_events=50", "out=my city (é).csv").code == 0
    return "data.path=my city (é).csv"


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    code = "from torchhawkes.cli.main import main; main()"
    ended = subprocess.run(
        [sys.executable, "-X", "importtime", "-c", code, *arguments], capture_output=True, text=True
    )
    assert ended.returncode == 0 and "data.path" in ended.stdout
    assert not re.search(r"\| +(torch|numpy|pandas)$", ended.stderr, re.MULTILINE)


def test_with_no_data_fit_shows_the_truth_and_writes_a_run_folder(tmp_path):
    ended = torchhawkes("fit", "simulation.background_events=50", *SHORT)
    assert ended.code == 0
    assert re.search(r"trigger.space_scale +km +0.08 ", ended.out) and "cpu back end" in ended.out
    (folder,) = (tmp_path / "outputs").iterdir()
    expected = {"config.yaml", "summary.json", "posterior.nc", "events.csv", "tensorboard", "checkpoints"}
    assert expected < {path.name for path in folder.iterdir()}
    assert yaml.safe_load((folder / "config.yaml").read_text())["locations"]["width"] == 0.2
    log = EventAccumulator(str(folder / "tensorboard" / "chain-0")).Reload()
    trace = [scalar.value for scalar in log.Scalars("parameters/trigger.weight")]
    assert trace[20:] == pytest.approx(th.load(folder).draws["trigger.weight"][0])


def test_simulate_inspect_fit_and_resume(city, tmp_path):
    assert "locations=box locations.width=0.2" in torchhawkes("inspect", city).out
    prior = "+priors.trigger.time_scale={family:log_normal,median:0.5,sd:0.01}"
    assert (
        torchhawkes("fit", city, "locations=box", "locations.width=0.2", prior, *SHORT, "out=a run").code == 0
    )
    assert torchhawkes("resume", "a run", "sampler.draws=15").code == 0
    summary = json.loads((tmp_path / "a run" / "summary.json").read_text())
    assert summary["sampler"]["draws"] == 15
    assert summary["parameters"]["trigger.time_scale"]["median"] == pytest.approx(0.5, rel=0.03)
    given, written = pd.read_csv("my city (é).csv"), pd.read_csv("a run/events.csv")
    pd.testing.assert_frame_equal(written[given.columns], given)


def test_a_multirun_gives_each_job_its_own_folder(city):
    assert torchhawkes("fit", "--multirun", city, "seed=1,2", *SHORT, "out=sweep").code == 0
    first, second = (th.load(f"sweep/{job}").draws["trigger.weight"] for job in (0, 1))
    assert (first != second).all()


@pytest.mark.parametrize(("kind", "width"), [("box", 0.1), ("exact", None)])
def test_an_experiments_box_gives_way_to_another_location_prior(kind, width):
    config = yaml.safe_load(
        torchhawkes("fit", "experiment=dc_gunfire", f"locations={kind}", "--cfg", "job").out
    )
    assert config["locations"].get("width") == width
    assert config["priors"]["_target_"] == "torchhawkes.PaperPriors"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fot", "Unknown command 'fot'"),
        ("fit events.csv", "data.path=events.csv"),
        ("fit data.path=absent.csv", "absent.csv"),
        ("fit sampler.drawz=3", "Unknown option 'sampler.drawz'"),
        ("fit +data.colour=red data.path=a.csv", "Unknown option 'data.colour'"),
        ("fit +sampler.speed=3", "speed"),
        ("fit locations=square", "choose from"),
        ("fit seed=[1", "seed"),
        ("fit seed=1,2", "multirun"),
        ("fit seed=-1", "seed must be"),
        ("fit sampler.chains=0", "sampler.chains"),
        ("fit workers=0", "workers"),
        ("fit backend=gpu", "Unknown backend"),
        ("fit trigger.weight=-1", "must be a positive number"),
        ("fit locations=box locations.width=-1", "locations.width is negative"),
        ("fit locations=disc", "locations.radius"),
        ("fit trigger._target_=absent.Trigger", "absent.Trigger"),
        ("fit --config-dir absent", "absent"),
        ("simulate simulation.rounding=-1", "rounding"),
        ("inspect", "data.path"),
        ("resume", "Name a run folder"),
        ("resume absent", "not a run folder"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(arguments, message, tmp_path):
    ended = torchhawkes(*arguments.split())
    assert ended.code == 2
    assert re.fullmatch(r"torchhawkes: error: .+\n", ended.err) and message in ended.err
    assert not list(tmp_path.iterdir())
