import contextlib
import functools
import gzip
import os
import pickle
import struct
import threading
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import reference as ref
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal
from spellings import WRITERS, load_content, tar, written

import zeroflow_jax as zf

SMALL = np.array([[1.5, -2.0], [-2.0, 0.25]])
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"


@pytest.fixture
def load(tmp_path):
    return functools.partial(load_content, tmp_path)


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
        "1.5\n-2 0.25",
        "2\n1.5\n-2 0.25",
        "K =\n\n  1.5 -2\n  -2 0.25\n\n>> ",
        "2×2 Matrix{Float64}:\n 1.5 -2\n -2 0.25",
        "     [,1]  [,2]\n[1,]  1.5 -2.00\n[2,] -2.0  0.25",
        "[1] A note\n[a] 1.5 -2\n[b] -2 0.25",
        "Flow from town to town\n1.5 -2\n-2 0.25",
        "u,v\n1.5,-2\n-2,0.25",
        ",source,target\nsource,1.5,-2\ntarget,-2,0.25",
        "id,height,weight\na,1.5,-2\nb,-2,0.25",
        "clear; clc\nn = 2;\nK = [1.5, ...\n -2 % a row\n -2, .25];\nf = [1; 0]",
        ">> K = 1e-2 * [150 -200; -200 25]",
        "import numpy as np\nK = np.array([[1.5, -2],\n  [-2, 0.25],], dtype=np.float64)\nprint(K)",
        "[[np.float64(1.5), np.float64(-2.0)], [np.float64(-2.0), np.float64(0.25)]]",
        "Array([[ 1.5 , -2.  ],\n       [-2.  ,  0.25]], dtype=float64)",
        "(* made by Put *)\n{{3/2, -2}, {-2.`20., 2.\\\n5`*^-1}} // MatrixForm",
        "Out[3]= {{1.5, -2},\n {-2, 25*10^-2}}",
        "Diagonal\n  1.0e-02 *\n Column 1:\n150\n-200\n Column 2:\n-200\n25",
        "# Edges: 3\n# FromNodeId\tToNodeId\tWeight\n1\t1\t1.5\n1\t2\t-2\n2\t2\t.25",
        "Springs\nFrom;To;Stiffness\nb;b;1,5\na;b;-2\nb;a;-2\na;a;0,25",
        "Source,Target,Type,Id,Weight\n30,30,x,0,.25\n10,30,x,1,-2\n10,10,x,2,1.5",
        "```\nweight,target,source\n1.5,0,0\n-2,1,0\n0.25,1,1\n```",
        "source,target\n1.5,-2\n-2,0.25",
        "i j value\n0 0 1.5\n1 0 -2\n1 1 0.25",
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


def test_one_of_several_matrices_is_chosen_by_name(load):
    octave = "# name: {}\n# type: matrix\n# rows: 2\n# columns: 2\n{}\n"
    for text in (
        "M = [1 0; 0 1]; K = [1.5 -2; -2 .25]",
        "M =\n 1.0e+03 *\n1 0\n0 1\nK =\n1.5 -2\n-2 .25",
        octave.format("M", "1 0\n0 1") + octave.format("K", "1.5 -2\n-2 .25"),
        tar({"M.txt": b"1 0\n0 1", "K.txt": b"1.5 -2\n-2 .25"}),
    ):
        assert_array_equal(load(text, name="K"), SMALL)
        with pytest.raises(ValueError, match="several matrices: M.*, K"):
            load(text)
    assert_array_equal(load(tar({"._K": b"\0\5", "K": written(np.save, SMALL)})), SMALL)


def test_the_nodes_of_an_edge_list_are_ordered_as_the_manual_says(load):
    for text, nodes in [
        ("u,v\n3,0\n0,1\n1,3", range(4)),
        ("source target\n4 1\n1 2", range(1, 5)),
        ("from,to\n70,9\n9,20", [9, 20, 70]),
        ("node1,node2\nc,a\na,b", "cab"),
    ]:
        edges = [line.replace(",", " ").split() for line in text.splitlines()[1:]]
        graph = nx.Graph(edges)
        graph.add_nodes_from(nodes := list(map(str, nodes)))
        assert_array_equal(load(text), nx.to_numpy_array(graph, nodes))


def test_octaves_other_types(load):
    for kind, body, X in [
        ("diagonal matrix", "# rows: 2\n# columns: 2\n3\n4", [[3, 0], [0, 4]]),
        ("int32 matrix", "# ndims: 2\n 2 2\n1\n2\n3\n4", [[1, 3], [2, 4]]),
    ]:
        assert_array_equal(
            load(f"# name: n\n# type: scalar\n2\n# name: A\n# type: {kind}\n{body}"), X
        )


def spoilt_mat(old, new):
    data = written(scipy.io.savemat, {"K": scipy.sparse.csc_array(np.eye(3)[::-1])})
    old, new = (struct.pack(f"<{len(numbers)}i", *numbers) for numbers in (old, new))
    assert data.count(old) == 1
    return data.replace(old, new)


def mat_of_an_object(name):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    saved = written(scipy.io.savemat, {"n": 1})
    texts = (element(1, text) for text in (b"G", b"MCOS", name))
    return saved + element(
        14, element(6, struct.pack("<II", 17, 0)) + b"".join(texts) + saved[128:]
    )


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
        (BANNER + "2 2 3\n1 1 1", "promises 3 entries, but 1"),
        (BANNER + "2 2 1\n1 1 1,5", "line 3.*'1,5'"),
        (BANNER + "2 2 1\n1 1 nan", "line 3.*finite"),
        (BANNER + "2 2 1\n0 1 1", "line 3.*from 1 to 2"),
        (BANNER + "2 2 2\n1 2 1\n2 1 1", "both.*line 3.*line 4"),
        (BANNER + "2 3 0", "2 × 3"),
        (BANNER + "0 0 0", "empty"),
        (BANNER + "900000000 900000000 1\n1 1 1", "limit is 10,000"),
        (gzip.compress((BANNER + "90000 90000 99999\n" + "1 1 1\n" * 99999).encode()), "limit is"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1", "line 3.*imaginary part"),
        (BANNER + "1 1 1\n1 1 1 2", "line 3 should end in one number"),
        ("source,target,weight\na,b,1+2j\nb,a,1+2j", "lines 2 and 3.*complex symmetric"),
        ("{{1, 2 I}, {-2 I, 1}}", "'I'"),
        ("[1 +2i; 3 - 2i]", "row 2 has 1 entries"),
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
        (",a,b,c\na,1,2,\nb,2,1,\nc,,,", "'c'.*empty"),
        (",a,b,c\na,1,2,\nb,2,1,", "'c'.*empty"),
        (",0,1,2\n0,1,2,\n1,2,1,\n2,,,", "empty"),
        ("a,b,c\n1,2,\n2,1,\n,,", "'c'.*empty"),
        ("a,b,c\n,,\n,1,2\n,2,1", "entries|empty|2 × 3"),
        ("a,1,2,\nb,2,1,\nc,,,", "'c'.*empty"),
        ("1000\n1 2\n2 1", "line 1 is neither"),
        ("1 2 3\n2 4 5\n3 5 6\n7", "line 4"),
        ("Stiffness (×10^3)\n1 2\n2 1", "line 1 seems to scale"),
        ("0,1,2\n4,5,6\n5,7,8", "a row is lost"),
        ("a,b,c\n1,2,3\n2,4,5", "a row is lost"),
        ("1 2\n2", "line 2 may have lost"),
        ("1\n2 3\n4 x y", "line 3 has one cell more"),
        ("a,b,c\n1\n2,3", "line 1 has one cell more"),
        ("  a c\nc 1\nb 2 3\nd 4 5 6", "not those|not a finite"),
        ("4\nant\nbee 1\ncat 2 3", "nor the number of rows"),
        ("ant\nbee 1\ncat 2 3\ndog 4 x y", "line 4 has one cell more"),
        (" [,1]\n[1,] 1\n[2,] 2\n [,2]\n[2,] 1\n[1,] 2", "line 4"),
        ("0 1\n1 2\n2 3", "header or the first of three edges"),
        ("0 1\n1 2\n2 3\n3 4", "edge list needs a header"),
        ("u,v,w\n0,1,2\n1,2,3\n2,3,4", "either a matrix or an edge list"),
        ("source,target\n0,1\n1,2\n0,1", "lines 2 and 4 give the same edge"),
        ("source,target,weight\n0,1,2\n1,0,3", "lines 2 and 3.*not symmetric"),
        ("source,target,weight\n0,1,2\n1,2", "line 3 does not have the columns"),
        ("source,target,weight\n0,1,2\n1,2,", "line 3, column 3 is empty"),
        ("source,target,cost,time\n0,1,2,3", "any of cost, time"),
        ("source target\n0 1\n-1 2", "line 3 has the node '-1'"),
        ("source target\n0 1\nmade today", "line 3 has the node 'made'"),
        ("source target\n0 99999", "limit is 10,000"),
        (str(np.eye(40)), "elided"),
        (repr(np.eye(40)), "elided"),
        (repr(pd.DataFrame(np.eye(70))), "elided"),
        ("{{1, <<2>>, 4}, <<2>>, {4, <<2>>, 1}}", "elided"),
        ("A = [1 2; 2 1] / 3", "'/ 3', which may change"),
        ("A = [1 2; 0 1]'", "may change"),
        ("A = [1 2; 2 1];\nA(1, 1) = 5;", "line 2.*may change"),
        ("A = [1 2; 2 1];\nA = 5;", "A more than once"),
        ("A = -[1 2; 2 1]", "no table|not a finite"),
        ("A = inv([1 2; 2 1])", "no table|not a finite"),
        ("[1 - 2; 2 1]", "'-'"),
        ("[1,,2; 2,1]", "empty entry"),
        ("[[1, 2], [2]]", "row 2 has 1 entries"),
        ("[[[1]], [[2]]]", "brackets"),
        ("{{1, Sqrt[2]}, {Sqrt[2], 1}}", "'Sqrt'"),
        ("Column 1\n1\n2\nColumn 3\n2\n1", "start at column 2"),
        ("S =\n (1,1) 5\n (2,2) 7", "nothing gives its size"),
        (
            "Title\n 3 1 1 1 0\nRSA    2 2 3 0\n(3I4) (3I4) (3E12.4)\n 1 3 4\n1 2 2\n2 1 1",
            "Harwell",
        ),
        (nx.to_graph6_bytes(nx.petersen_graph(), header=False), "graph6"),
        (nx.to_graph6_bytes(nx.path_graph(70)), "graph6"),
        (nx.to_sparse6_bytes(nx.petersen_graph(), header=False), "sparse6"),
        (written(lambda file: nx.write_gml(nx.path_graph(2), file)), "read_gml"),
        (mat_of_an_object(b"graph"), "MATLAB object of class graph.*adjacency"),
        (spoilt_mat((2, 1, 0), (3, 1, 0)), "damaged sparse structure"),
        (spoilt_mat((0, 1, 2, 3), (0, 9, 2, 3)), "damaged sparse structure"),
        (spoilt_mat((9, 24), (99, 24)), "damaged"),
        (tar({"a/a.mtx": b"1 2 3"}), "in a.mtx, it lacks"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "file",
)
def test_faults_are_named(load, content, cause):
    with pytest.raises(ValueError, match=cause):
        load(content)


@pytest.mark.parametrize(
    ("head", "unit"),
    [
        ("", "1,2,3\n"),
        ("", "1,"),
        ("", "1 " * 30_000 + "\n"),
        ("", "\n"),
        ("", "# a comment\n"),
        ("A = [", "1 2;\n"),
        ("[[", "1,"),
        ("A =\n1.0e+03 *\n", "1 2\n"),
        ("source,target\n", "0,1\n"),
        ("# name: A\n# type: matrix\n# rows: 4000000\n# columns: 2\n", "1 2\n"),
        (BANNER + "2 2 1\n", "1 1 1\n"),
    ],
    ids=lambda text: text[:12],
)
def test_an_endless_file_is_refused_from_its_start(tmp_path, head, unit):
    os.mkfifo(pipe := tmp_path / "pipe")
    block, sent = (unit * (2**16 // len(unit))).encode(), []

    def feed():
        with contextlib.suppress(BrokenPipeError), open(pipe, "wb", buffering=0) as file:
            file.write(head.encode())
            while sum(sent) < 2**24:
                sent.append(file.write(block))

    (feeder := threading.Thread(target=feed)).start()
    with pytest.raises(ValueError, match="limit|same edge|more follow"):
        zf.load_matrix(pipe)
    feeder.join()
    assert sum(sent) < 2**21


def test_a_large_sparse_file_is_never_filled_in(load):
    tracemalloc.start()
    X = load(BANNER + "3000 3000 1\n2 1 5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    X[0, 0] = 1
    assert X[0, 1] == X[1, 0] == 5 and X.sum() == 11 and peak < X.nbytes / 10
