"""What commit afed473 offered is still accepted, and what it saved still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data import record
from numpy.testing import assert_allclose, assert_array_equal

import zeroflow_jax as zf

DATA = Path(__file__).parent / "data" / "released" / "afed473"
RELEASED = json.loads((DATA / "interface.json").read_text())
# Defaults that were changed on purpose.
NEW_DEFAULTS = {"diagonalize solver", "run --solver", "nearest orderings"}
NEW_DEFAULTS |= {"tune solver", "tune optimizer"}
# A run to rest now ends where d_off = 1e-6, and not at the end of the step that crosses it.
LAST_STEP = {"batch X": (0, 3e-6), "batch t": (0.1, 0), "batch d_off": (0, 1e-6)}


@pytest.fixture(scope="module")
def today():
    return record.interface()


def keeps_default(name, old, new):
    return old in (new, "required") or (name in NEW_DEFAULTS and new != "required")


def test_names_fields_and_statuses(today):
    for name, attributes in RELEASED["names"].items():
        assert set(attributes) <= set(today["names"][name]), name
    assert RELEASED["statuses"].items() <= today["statuses"].items()


def test_signatures(today):
    def positional(parameters):
        return [name for name, how in parameters.items() if how.startswith("POSITIONAL_OR_KEYWORD")]

    for call, old in RELEASED["calls"].items():
        new = today["calls"][call]
        assert positional(new)[: len(positional(old))] == positional(old), call
        assert old.keys() <= new.keys(), call
        for name, how in new.items():
            kind, default = how.split(" ", 1)
            if name in old:
                was = old[name].split(" ", 1)[1]
                assert keeps_default(f"{call} {name}", was, default), (call, name)
            else:
                assert default != "required" or kind.startswith("VAR"), (call, name)


def test_flags(today):
    for flag, old in RELEASED["flags"].items():
        new = today["flags"][flag]
        assert keeps_default(flag, old["default"], new["default"]), flag
        assert new["takes_value"] == old["takes_value"], flag
        assert not new["choices"] or set(new["choices"]) >= set(old["choices"] or ["any"]), flag
    for flag in today["flags"].keys() - RELEASED["flags"].keys():
        if flag.split()[0] in RELEASED["flags"]["COMMAND"]["choices"]:
            assert today["flags"][flag]["default"] != "required", flag


def test_results_are_built_by_position():
    for name in ("Solution", "Sweep", "Tuning"):
        fields = list(RELEASED["calls"][name])
        result = getattr(zf, name)(*fields)
        assert [getattr(result, field) for field in fields] == fields
    for name in ("Equilibrium", "Stability", "StrongSpectralProperty"):
        fields = tuple(RELEASED["calls"][f"analysis.{name}"])
        assert getattr(zf.analysis, name)(*fields) == fields  # so they unpack as they did
    counts = {"diagonal": 1, "at_rest": 0, "undecided": 0, "failed": 0}
    assert "100.0%" in repr(zf.Sweep(record.SWEEP, counts, 1, *np.ones((3, 1))))


@pytest.mark.parametrize("name", ["single", "batch"])
def test_saved_runs_open_whole_and_are_reproduced(name):
    saved, fresh = zf.load_solution(DATA / f"{name}.npz"), getattr(record, f"{name}_run")()
    with np.load(DATA / f"{name}.npz") as plain:
        fields = set(plain) - {"format", "version", "status"}
        assert len(fields) == {"single": 13, "batch": 10}[name]
        for field in fields:
            assert_array_equal(getattr(saved, field), plain[field], strict=True)
            rtol, atol = LAST_STEP.get(f"{name} {field}", (1e-5, 1e-8))
            assert_allclose(getattr(fresh, field), plain[field], rtol, atol, err_msg=field)
        assert all(words in saved.message for words in plain["status"].ravel())
    assert repr(saved).startswith("Solution")


def assert_released_rows(folder, count):
    ours, theirs = pd.read_csv(folder / "rows.csv"), pd.read_csv(DATA / "rows.csv")[:count]
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-11)
    kept = {int(path.stem) for path in folder.glob("kept/*")}
    assert kept == set(theirs["index"][theirs.outcome != "diagonal"])


def test_a_half_finished_sweep_opens_and_resumes(tmp_path):
    folder = shutil.copytree(DATA / "half_sweep", tmp_path / "sweep")
    half = zf.load_sweep(folder)
    assert half.counts == {"diagonal": 3, "at_rest": 0, "undecided": 3, "failed": 0}
    assert record.SWEEP.items() <= half.settings.items() and "unfinished" in repr(half)
    assert zf.load_solution(folder / "kept" / "4.npz").t == half.t[4]
    assert len(zf.sweep(folder, **record.SWEEP).t) == 12
    assert_released_rows(folder, 12)
    for old in (DATA / "half_sweep").glob("*/*"):
        assert (folder / old.parent.name / old.name).read_bytes() == old.read_bytes()
    assert zf.sweep(folder, **record.SWEEP | {"count": 16}).settings["solver"] == "dopri5"
    assert_released_rows(folder, 16)
    assert json.loads((folder / "sweep.json").read_text())["version"] == 1
