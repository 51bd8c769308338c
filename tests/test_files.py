import gzip
import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import zeroflow_jax as zf

SMALL = np.array([[1.5, -2.0], [-2.0, 0.25]])
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"


@pytest.fixture
def load(tmp_path):
    def load(content, filename="matrix", **options):
        path = tmp_path / filename
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return zf.load_matrix(path, **options)

    return load


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def named(X):
    names = [f"node {k}" for k in range(len(X))]
    return pd.DataFrame(X, names, names)


def r_csv(X):
    head = ",".join(['""', *(f'"V{k + 1}"' for k in range(len(X)))])
    return "\n".join([head, *(f'"{k + 1}",' + ",".join(map(str, row)) for k, row in enumerate(X))])


WRITERS = {
    "savetxt": lambda X: written(np.savetxt, X),
    "savetxt with header": lambda X: written(np.savetxt, X, delimiter=",", header="a,b"),
    "npy": lambda X: written(np.save, X),
    "npz": lambda X: written(np.savez, X),
    "sparse npz": lambda X: written(scipy.sparse.save_npz, scipy.sparse.csr_array(X)),
    "mat": lambda X: written(scipy.io.savemat, {"K": X}),
    "SuiteSparse": lambda X: written(
        scipy.io.savemat, {"Problem": {"A": scipy.sparse.csc_array(X), "Z": 0 * X, "name": "x"}}
    ),
    "mtx array": lambda X: written(scipy.io.mmwrite, X),
    "mtx gzipped": lambda X: gzip.compress(written(scipy.io.mmwrite, scipy.sparse.coo_array(X))),
    "pandas": lambda X: pd.DataFrame(X).to_csv(),
    "pandas, no index": lambda X: pd.DataFrame(X).to_csv(index=False),
    "pandas, no header": lambda X: pd.DataFrame(X).to_csv(header=False),
    "pandas, bare": lambda X: pd.DataFrame(X).to_csv(header=False, index=False),
    "pandas, named index": lambda X: pd.DataFrame(X).to_csv(index_label="id"),
    "pandas, spaces": lambda X: pd.DataFrame(X).to_csv(sep=" "),
    "pandas, names": lambda X: named(X).to_csv(sep="\t"),
    "pandas, German": lambda X: named(X).to_csv(sep=";", decimal=","),
    "R write.csv": r_csv,
    "R write.table": lambda X: r_csv(X)[3:].replace(",", " "),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_what_other_tools_save_comes_back_equal(load, writer):
    counting = np.add.outer(np.arange(3), np.arange(3))  # its first row and column look like labels
    for X in (zf.examples.example2(), ref.symmetric(3, 0), SMALL, counting):
        loaded = load(WRITERS[writer](X))
        assert loaded.dtype == np.float64
        assert_array_equal(loaded, X)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(load, encoding, end):
    table = ["Steifigkeit für Träger 2;;", ";;", ";Süd;Nord", "Süd;1,5;-2", "", "Nord;-2;0,25", ""]
    market = [BANNER.strip(), "% für", "2 2 3", "1 1 1.5", "", "2 1 -2", "2 2 2.5D-01"]
    for lines in (table, market):
        assert_array_equal(load(end.join(lines).encode(encoding)), SMALL)


@pytest.mark.parametrize(
    "text",
    [
        "1.5D+00 -2.0d0\n-.2D1 2.5-001",
        "1,5 -2\n-2 0,25",
        "1,5\t-2,0\n-2,0\t0,25",
        '"1,5","-2"\n"-2","0,25"',
        "sep=;\n1.5;-2;\n-2;0.25;",
        "Table 1, of 2024\n\n1.5, −2\n−2, 0.25\nSource: our own",
        ",,,\n,1.5,-2,\n,-2,0.25,",
        "2\n1.5 -2\n-2 0.25",
        "a,b\n1.5,-2\n-2,0.25",
        "a,1.5,-2\nb,-2,0.25",
        ",1,2\n1,1.5,-2\n2,-2,0.25",
        " %MatrixMarket matrix array integer symmetric\n2 2\n1.5\n-2\n0.25",
    ],
)
def test_tables_as_people_write_them(load, text):
    assert_array_equal(load(text), SMALL)


def test_options_settle_what_is_ambiguous(load):
    assert_array_equal(load("1,234\t0\n0\t1", decimal="."), np.diag([1234, 1]))
    assert_array_equal(load("1,234\t0\n0\t1", decimal=","), np.diag([1.234, 1]))
    assert_array_equal(load("1.234,5;0\n0;1"), np.diag([1234.5, 1]))
    assert_array_equal(load(",10,20\n10,1.5,-2\n20,-2,0.25", labels=True), SMALL)
    assert_array_equal(
        load(written(scipy.io.savemat, {"K": SMALL, "M": 2 * SMALL}), name="K"), SMALL
    )
    assert_array_equal(load(written(scipy.io.savemat, {"K": SMALL, "n": 2})), SMALL)
    assert_array_equal(load(written(scipy.io.savemat, {"K": SMALL}, format="4"), "old.mat"), SMALL)
    assert_array_equal(load("year,2020,2021\n2020,1.5,-2\n2021,-2,0.25", labels=True), SMALL)
    assert_array_equal(load("7\n"), [[7]])


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(np.lib.format.write_array_header_1_0, header)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("just words", "no table"),
        ("1,2,3\n2,,5\n3,5,6", "line 2, column 2 is empty"),
        ("1 2 3\n2 4\n3 5 6", "line 2, column 3 is empty"),
        ("1,2,3\n2,4,5,9\n3,5,6", "line 2 has 4 entries"),
        ("1,2,3\n2,4x,5\n3,5,6", "line 2, column 2 holds '4x'"),
        ("1,NA\nNA,1", "line 1, column 2 holds 'NA'"),
        ("x,2,3\n2,4,5\n3,5,7", "line 1, column 1 holds 'x'"),
        (",10,20\n10,1,2\n20,2,3", "line 1, column 1 is empty.*labels"),
        (",a,Total\na,1,1\nTotal,1,1", "line 3 looks like totals"),
        (",b,a\na,1,2\nb,2,1", "another order"),
        ("1,234\t0\n0\t1", "'1,234' on line 1.*decimal"),
        ("1.234;0\n0;1", "'1.234' on line 1.*decimal"),
        ("1.5;0\n0;1,5", "line 2, column 2.*decimal mark"),
        ("1 2 3\n4 5 6", "2 × 3"),
        (pd.DataFrame(np.ones((3, 2))).to_csv(), "3 × 2"),
        (written(np.savetxt, SMALL + 1j), "complex"),
        (BANNER + "2 2 3\n1 1 1", "promises 3 entries, but 1"),
        (BANNER + "2 2 1\n1 1 1,5", "line 3.*'1,5'"),
        (BANNER + "2 2 1\n1 1 nan", "line 3.*finite"),
        (BANNER + "2 2 1\n0 1 1", "line 3.*from 1 to 2"),
        (BANNER + "2 2 2\n1 2 1\n2 1 1", "both.*line 3.*line 4"),
        (BANNER + "2 3 0", "2 × 3"),
        (BANNER + "0 0 0", "empty"),
        (BANNER + "900000000 900000000 1\n1 1 1", "limit is 10,000"),
        (gzip.compress((BANNER + "90000 90000 99999\n" + "1 1 1\n" * 99999).encode()), "limit is"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 0", "complex"),
        ("%%MatrixMarket vector array real general\n1\n1", "vector"),
        (npy_header((10**6, 10**6)), "limit is 10,000"),
        (npy_header((3, 3)), "EOF|cut short"),
        (written(np.save, np.array([[{}]])), "pickled"),
        (written(np.save, np.full((2, 2), np.nan)), "row 1, column 1 is nan"),
        (written(np.savez, a=SMALL, b=SMALL), "several matrices: a, b"),
        (written(scipy.sparse.save_npz, scipy.sparse.coo_array((10**6, 10**6))), "limit is"),
        (written(scipy.io.savemat, {"K": SMALL, "M": SMALL}), "several matrices: K, M"),
        (written(scipy.io.savemat, {"K": "text"}), "no square numeric"),
        (written(scipy.io.savemat, {"K": SMALL})[:-9], "damaged"),
        (gzip.compress(b"1 2\n2 1")[:-6], "damaged"),
        (pickle.dumps(np.zeros((2, 2))), "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "file",
)
def test_faults_are_named(load, content, cause):
    with pytest.raises(ValueError, match=cause):
        load(content)


def test_saved_runs_come_back_whole(tmp_path):
    X0s = np.stack([SMALL, SMALL + np.eye(2, k=1)])
    batch = zf.solve_batch(zf.TodaFlow(), X0s, None, ts=[0.1], eigenvectors=True)
    for sol in (batch, batch[0], zf.solve(zf.TodaFlow(), SMALL, 1.0)):
        zf.save_solution(tmp_path / "run", sol)
        loaded = zf.load_solution(tmp_path / "run")
        jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), loaded, sol)
    with np.load(tmp_path / "run") as plain:
        assert (plain["version"], plain["status"]) == (1, "end time reached")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space")

    (tmp_path / "run").write_text("old")
    sol = zf.solve(zf.TodaFlow(), SMALL, 1.0)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        zf.save_solution(tmp_path / "run", sol)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_saved_format_version_1(tmp_path):
    path = tmp_path / "run.npz"
    arrays = {"X": SMALL, "X0": SMALL, "t": 1.0, "t1": np.inf, "d_ev": 0.0, "d_off": 1.0}
    arrays |= {"ok": True, "code": 2, "num_steps": 5, "num_rejected": 1}
    np.savez(path, format="zeroflow_jax.Solution", version=1, **arrays)
    sol = zf.load_solution(path)
    assert sol.status is zf.Status.AT_REST and sol.Q is None
    for name, value in arrays.items():
        assert_array_equal(getattr(sol, name), value)
    for header, cause in [
        ({"format": "zeroflow_jax.Solution", "version": 2}, "Upgrade"),
        ({"format": "zeroflow_jax.Solution", "version": 1}, "lacks"),
        ({}, "not a saved run"),
    ]:
        np.savez(path, X=SMALL, **header)
        with pytest.raises(ValueError, match=cause):
            zf.load_solution(path)
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(ValueError, match="damaged"):
        zf.load_solution(path)
