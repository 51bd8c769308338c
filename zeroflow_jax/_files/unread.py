"""Text formats that are not read, told apart so that the refusal can say how to convert them."""

import re

_THEN = "Then save the graph with numpy.savetxt(path, networkx.to_numpy_array(graph))."
_KINDS = {
    r"\A.*\n[ \d]+\n[RCPIQrcpiq][SUHZRsuhzr][AEae](?: +\d+){3,4} *\n *\(": (
        "a Harwell–Boeing or Rutherford–Boeing file. Download its Matrix Market version, or "
        "convert it with RBread of SuiteSparse's RBio (scipy.io.hb_read takes type RUA only)."
    ),
    r"\A(?:>>sparse6<<|:[?-~]+\s*$)": f"sparse6. Read it with networkx.read_sparse6. {_THEN}",
    r"<graphml\b": f"a GraphML file. Read it with networkx.read_graphml. {_THEN}",
    r"^graph\s*\[": f"a GML file. Read it with networkx.read_gml. {_THEN}",
    r"^\*[Vv]ertices\b": f"a Pajek file. Read it with networkx.read_pajek. {_THEN}",
}


def _is_graph6(line: str) -> bool:
    """Its first character gives n, and each of the others six entries above the diagonal."""
    if not re.fullmatch("[?-~]{2,}", line):
        return line.startswith(">>graph6<<")
    n = ord(line[0]) - 63
    return n == 63 or len(line) == 1 + (n * (n - 1) // 2 + 5) // 6


def refuse_unread(start: str) -> None:
    lines = start.split()
    if (
        lines
        and all(map(_is_graph6, lines[:-1] or lines))
        and not re.search(r"^[-+.\d]", lines[-1])
    ):
        raise ValueError(f"it is in graph6 format. Read it with networkx.read_graph6. {_THEN}")
    for mark, kind in _KINDS.items():
        if re.search(mark, start, re.MULTILINE):
            raise ValueError(f"it is {kind}")
