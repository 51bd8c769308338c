"""Columns of one's own in a sweep."""

import csv
import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zeroflow_jax as zf
from zeroflow_jax._cli import execute
from zeroflow_jax._sweeps.measures import from_cell, to_cell

# As in test_sweep.py, so that they share a program. Some members run out of steps.
SETTINGS = {"n": 4, "density": 0.5, "count": 30, "seed": 7, "max_steps": 16}
TEXTS = ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1", " =1", "＝1", "007", "1e5", "1/2", "MAR1", "True"]
TEXTS += ["nan", "", "'", "'=x", "(1+2j)", 'a,"b"', "a;=1", "a\r=1", "a\n\n=1", "a\u2028b", "λ"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def starts():
    key = jax.random.key(SETTINGS["seed"])
    return np.asarray(zf.random.matrix(key, zf.random.pattern(key, 4, 0.5, count=30)))


def index_of(sol):
    return int(np.argmin(np.abs(STARTS - sol.X0).sum(axis=(1, 2))))


STARTS = starts()


def norm(sol):
    return {"norm": np.linalg.norm(sol.X0), "drift": sol.d_ev}


def test_values_become_columns(tmp_path):
    def measure(sol):
        values = {"n": len(sol.X), "trace": jax.numpy.trace(sol.X0), "ok": sol.ok}
        values |= {"least": sol.X.diagonal().min() if sol.ok else None, "why": sol.status}
        values |= {"J": sol.X0[0, 0] - 2j}
        return values if sol.ok else dict(reversed(values.items()))

    zf.sweep(tmp_path, **SETTINGS | {"count": 3}, measure=measure)
    summary = zf.sweep(tmp_path, **SETTINGS, measure=measure, chunk_size=7)
    table = pd.read_csv(tmp_path / "rows.csv")
    ok = (table.outcome == "diagonal").to_numpy()
    assert list(table)[-6:] == list(summary.measured) and 0 < ok.sum() < 30
    for measured in (summary.measured, zf.load_sweep(tmp_path).measured):
        assert_array_equal(measured["n"], np.full(30, 4), strict=True)
        assert_array_equal(measured["ok"], ok, strict=True)
        assert_allclose(measured["trace"], np.trace(STARTS, axis1=1, axis2=2), atol=1e-13)
        least = np.where(ok, np.linalg.eigvalsh(STARTS)[:, 0], np.nan)
        assert_allclose(measured["least"], least, atol=1e-6)
        assert_allclose(measured["J"], STARTS[:, 0, 0] - 2j)
        for name in ("n", "trace", "ok", "least"):
            assert_allclose(measured[name], table[name], rtol=1e-12)  # pandas drops the last digits
        assert_array_equal(measured["why"], table.why)
    assert table.why.tolist() == table.status.tolist()
    assert "measured: n, trace" in repr(summary) and "\n  least" in str(summary)


def test_text_stays_text(tmp_path):
    name = '=HYPERLINK("a","b")'

    def measure(sol):
        return {name: TEXTS[index_of(sol) % len(TEXTS)], "2024": -1.5}

    zf.sweep(tmp_path, **SETTINGS, measure=measure)
    measured = zf.load_sweep(tmp_path).measured
    assert measured[name].tolist() == (2 * TEXTS)[:30] and set(measured["2024"]) == {-1.5}
    for path in [tmp_path / "rows.csv", *tmp_path.glob("chunks/*")]:
        with open(path, newline="", encoding="utf-8") as file:
            names, *rows = csv.reader(file)
        assert names[-2:] == [f"'{name}", "'2024"] and {row[-1] for row in rows} == {"-1.5"}
        assert [row[-2] for row in rows[:17]] == [f"'{x}".replace("\t", "\t'") for x in TEXTS[:17]]
        for separator in ",;\t":
            with open(path, newline="", encoding="utf-8") as file:
                cells = {cell for row in csv.reader(file, delimiter=separator) for cell in row}
            assert not [cell for cell in cells - {"-1.5"} if re.match(r"\s*[-=+@]", cell)]


def test_any_value_comes_back_as_it_was():
    rng = np.random.default_rng(0)
    pieces = [*"=+-@'\";,\t\r\n ()1.ej_é", "nan", "inf", "True", "may"]
    values = ["".join(rng.choice(pieces, rng.integers(6))) for _ in range(5000)]
    values += [None, True, 0, -(2**70), 1.0, -1e-300, -np.inf, np.nan, 2j, complex(-1, -np.inf)]
    assert [repr(from_cell(to_cell(value))) for value in values] == list(map(repr, values))


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        ("mine:size", "must be a function"),
        (lambda sol: 1.0, "must return a dict .* returned 1.0"),
        (lambda sol: {}, "must return a dict"),
        (lambda sol: {"t": 1}, "'t' is one that every sweep has"),
        (lambda sol: {3: 1}, "text as its name, not 3"),
        (lambda sol: {"a\nb": 1}, "text as its name"),
        (lambda sol: {"X": sol.X}, r"'X' is an array of shape \(4, 4\)"),
        (lambda sol: {"pair": (1, 2)}, "'pair' is a tuple"),
        (lambda sol: {"long": "a" * 10**6}, "over 32,766 characters"),
        (lambda sol: {"a": 1} if sol.ok else {"b": 1}, r"member 1 .*\['b'\], but .* \['a'\]"),
        (lambda sol: {"a": sol.size}, r"member 0 \(diagonal\) .* AttributeError .*measures.py"),
        (lambda sol: {"a": np.random.default_rng().random()}, "two different values"),
    ],
)
def test_a_faulty_measure_is_refused_before_anything_is_written(measure, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        zf.sweep(tmp_path, **SETTINGS, measure=measure)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", [None, {"norm": 1.0}, {"norm": [1.0], "drift": 0}])
def test_a_late_fault_loses_no_member(fault, tmp_path):
    def fragile(sol):
        return norm(sol) if index_of(sol) != 23 else fault or 1 / 0

    with pytest.raises(ValueError, match="For member 23"):
        zf.sweep(tmp_path, **SETTINGS, measure=fragile, chunk_size=10)
    assert zf.load_sweep(tmp_path).missing == (range(23, 30),)
    mended = zf.sweep(tmp_path, **SETTINGS, measure=norm)
    assert_allclose(mended.measured["norm"], np.linalg.norm(STARTS, axis=(1, 2)))


def test_a_measure_is_known_by_what_it_gives(tmp_path):
    zf.sweep(tmp_path, **SETTINGS | {"count": 1}, measure=norm)
    zf.sweep(tmp_path, **SETTINGS | {"count": 10}, measure=norm)
    before = contents(tmp_path)
    for measure, words in [
        (None, "this call has none"),
        (lambda sol: {"size": 1}, r"the columns are \['size'\]"),
        (lambda sol: norm(sol) | {"norm": np.linalg.norm(sol.X0, 2)}, "member 0's 'norm' is"),
        (lambda sol: norm(sol) | ({} if sol.ok else {"norm": None}), "member 1's 'norm' is None"),
    ]:
        with pytest.raises(ValueError, match=f"another measure.*{words}"):
            zf.sweep(tmp_path, **SETTINGS, measure=measure)
    assert contents(tmp_path) == before

    # Where another machine or release solved the first members, their rounding differs from ours.
    sample, header = tmp_path / "samples" / "0.npz", json.loads(before[tmp_path / "sweep.json"])
    with np.load(sample) as plain:
        arrays = dict(plain) | {"d_ev": 5e-9}
    np.savez(sample, **arrays)
    header["measured"][0]["drift"] = "5e-09"
    (tmp_path / "sweep.json").write_text(json.dumps(header))
    rewritten = zf.sweep(
        tmp_path,
        **SETTINGS,
        measure=lambda sol: {"drift": sol.d_ev, "norm": np.sum(sol.X0**2) ** 0.5},
    )
    assert_allclose(rewritten.measured["norm"], np.linalg.norm(STARTS, axis=(1, 2)))


def test_from_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)  # so that the path is put back afterwards
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in SETTINGS.items()]
    assert execute(["sweep", *flags, f"--out={tmp_path}", f"--measure={__name__}:norm"]) == 0
    assert "measured: norm, drift" in capsys.readouterr().out
    assert_allclose(pd.read_csv(tmp_path / "rows.csv").norm, np.linalg.norm(STARTS, axis=(1, 2)))
