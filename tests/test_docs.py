"""Every example in the manual, the docstrings and the notebooks runs."""

import doctest
import importlib
import os
import pkgutil
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
import scipy.io

import zeroflow_jax as zf
from zeroflow_jax._cli import execute

ROOT = Path(__file__).parent.parent
PAGES = {
    path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
# Later flags win, so these shrink the long commands.
SHORTER = {"sweep": ["--count=8"], "tune": ["--steps=2"]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", sorted(p for p in PAGES if blocks(p, "(?:python|sh)")))
def test_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("matrix.mtx", zf.examples.example1())
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), {})
    plt.close("all")
    for line in "".join(blocks(page, "sh")).splitlines():
        # These have tests of their own.
        if line.startswith("zeroflow ") and not re.search("paper|check|coordinator", line):
            words = shlex.split(line, comments=True)[1:]
            assert execute(words + SHORTER.get(words[0], [])) == 0, line


def test_docstrings():
    names = [found.name for found in pkgutil.walk_packages(zf.__path__, "zeroflow_jax.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    results = [doctest.testmod(module, extraglobs={"zf": zf}) for module in modules]
    assert sum(result.attempted for result in results) > 5
    assert not any(result.failed for result in results)


def test_the_manual_names_what_exists():
    submodules = (zf.algebra, zf.analysis, zf.examples, zf.plot, zf.random)
    for name in [*zf.__all__, *(name for module in submodules for name in module.__all__)]:
        assert re.search(rf"`(\w+\.)*{name}\b", PAGES["api.md"]), name
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/test_*.py"))
    for name in re.findall(r"`(test_\w+)`", PAGES["paper.md"]):
        assert f"def {name}(" in tests


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        folder = ROOT if page == "README.md" else ROOT / "docs"
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            assert (folder / file).exists(), (page, file)
            headings = re.findall(r"^#+ (.*)", PAGES.get(Path(file or page).name, ""), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", name).lower().replace(" ", "-") for name in headings]
            assert not anchor or anchor in anchors, (page, file, anchor)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=tmp_path, env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output for output in outputs if output.get("name") == "stderr"]
