import json
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pandas as pd
import pytest

import zeroflow_jax as zf

SETTINGS = {"n": 4, "density": 0.5, "count": 150, "seed": 7}


def start(folder, *flags):
    given = [f"--{name}={value}" for name, value in SETTINGS.items()]
    command = [sys.executable, "-m", "zeroflow_jax", "sweep", *given, "--out", folder, *flags]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def rows(folder):
    return (folder / "rows.csv").read_text()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    zf.sweep(folder, **SETTINGS)
    return folder


def test_rows_are_the_members_solved_alone(whole):
    table, summary = pd.read_csv(whole / "rows.csv"), zf.load_sweep(whole)
    assert table["index"].tolist() == list(range(150))
    assert summary.counts == {"diagonal": 150, "at_rest": 0, "undecided": 0, "failed": 0}
    assert 0 < summary.sorted == table["sorted"].sum() < 150
    key = jax.random.key(7)
    X0s = zf.random.matrix(key, zf.random.pattern(key, 4, 0.5, count=150))
    for k in (0, 1, 2, 149):
        sol, row = zf.solve(zf.ZeroFlow(), X0s[k], None, rtol=1e-8), table.iloc[k]
        assert (row.steps, row.edges) == (sol.num_steps, np.count_nonzero(np.triu(X0s[k], 1)))
        assert row.t == pytest.approx(float(sol.t), rel=1e-5)
        assert row["sorted"] == (np.diff(np.diag(sol.X)) >= 0).all()


def test_killed_and_resumed_with_another_chunk_size(whole, tmp_path):
    with start(tmp_path, "--chunk-size=1") as process:
        deadline = time.monotonic() + 200
        while len(list(tmp_path.glob("chunks/*.csv"))) < 3 and time.monotonic() < deadline:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert 3 <= len(zf.load_sweep(tmp_path).t) < 150
    first = min(tmp_path.glob("chunks/*.csv"))
    written = first.stat().st_mtime_ns
    zf.sweep(tmp_path, **SETTINGS, chunk_size=37)
    assert rows(tmp_path) == rows(whole) and first.stat().st_mtime_ns == written


def test_two_distributed_processes_with_two_devices_each(whole, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = [f"--coordinator={address}", "--num-processes=2", "--chunk-size=40"]
    processes = [start(tmp_path, *flags, f"--process-id={k}") for k in range(2)]
    try:
        leader, follower = (process.communicate(timeout=300)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    assert "sorted limits" in leader and "sorted limits" not in follower
    assert rows(tmp_path) == rows(whole)


def test_members_that_do_not_end_diagonal_are_kept(tmp_path):
    summary = zf.sweep(tmp_path, **SETTINGS | {"count": 20}, max_steps=60)
    table = pd.read_csv(tmp_path / "rows.csv")
    undecided = table[table.outcome == "undecided"]
    assert 0 < len(undecided) == summary.counts["undecided"] < 20
    assert {int(path.stem) for path in tmp_path.glob("kept/*")} == set(undecided["index"])
    sol = zf.load_solution(tmp_path / "kept" / f"{undecided['index'].iloc[0]}.npz")
    assert sol.status is zf.Status.OUT_OF_STEPS and sol.d_off == pytest.approx(
        undecided.d_off.iloc[0]
    )


def test_refusals_leave_the_folder_alone(whole, tmp_path):
    before = rows(whole)
    with pytest.raises(ValueError, match="seed = 7, not 8"):
        zf.sweep(whole, **SETTINGS | {"seed": 8})
    assert rows(whole) == before
    for fault in ({"density": 2}, {"count": 0}, {"seed": -1}, {"rtol": 0}, {"n": 2000}):
        with pytest.raises(ValueError):
            zf.sweep(tmp_path, **SETTINGS | fault)
    assert not list(tmp_path.iterdir())
    (tmp_path / "rows.csv").write_text("mine")
    with pytest.raises(ValueError, match="no sweep's"):
        zf.sweep(tmp_path, **SETTINGS)


def test_format_version_1(tmp_path):
    (tmp_path / "chunks").mkdir()
    header = {"format": "zeroflow_jax.sweep", "version": 1, "settings": SETTINGS}
    (tmp_path / "sweep.json").write_text(json.dumps(header))
    chunk = tmp_path / "chunks" / "0000000000-0000000002.csv"
    text = "index,outcome,status,sorted,edges,t,steps,d_off,d_ev\n"
    text += (
        "0,diagonal,diagonal,True,3,1.5,10,1e-7,1e-9\n1,failed,non-finite,False,3,2.5,20,1.0,nan\n"
    )
    chunk.write_text(text)
    summary = zf.load_sweep(tmp_path)
    assert (summary.counts["failed"], summary.sorted, summary.t.tolist()) == (1, 1, [1.5, 2.5])
    assert "unfinished" in repr(summary)
    chunk.write_text(text[:-2])
    with pytest.raises(ValueError, match="damaged"):
        zf.load_sweep(tmp_path)
    (tmp_path / "sweep.json").write_text(json.dumps(header | {"version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        zf.load_sweep(tmp_path)
