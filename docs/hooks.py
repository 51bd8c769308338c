"""Turns pages that are written for GitHub into a site that needs no network. See mkdocs.yml."""

import base64
import html
import json
import os
import re
from pathlib import Path

import griffe
import latex2mathml.converter
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOKS = {f"{path.stem}.md": path for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
# The site is one flat folder. These are its pages that lie outside docs/.
OUTSIDE = {
    "index.md": ROOT / "README.md",
    "changelog.md": ROOT / "CHANGELOG.md",
    "contributing.md": ROOT / "CONTRIBUTING.md",
    "experiments.md": ROOT / "experiments/README.md",
    "smaller.json": ROOT / "experiments/smaller.json",
    **NOTEBOOKS,
}


def on_config(config: MkDocsConfig) -> None:
    next(part for part in config.nav or () if "Notebooks" in part)["Notebooks"] = list(NOTEBOOKS)


def on_files(files: Files, config: MkDocsConfig) -> None:
    for name, path in OUTSIDE.items():
        text = path.read_text("utf-8")
        if name in NOTEBOOKS:
            text, pictures = _notebook(json.loads(text), path.stem)
            for picture, content in pictures.items():
                files.append(File.generated(config, picture, content=content))
        files.append(File.generated(config, name, content=text))

    # Search runs in a worker. A page opened as a file may start one from a string, but not a file.
    worker = next(file for file in files if re.search(r"workers/search.*\.js$", file.src_uri))
    script = f"""if (location.protocol === "file:") {{
        const address = URL.createObjectURL(new Blob([{json.dumps(worker.content_string)}]));
        window.Worker = class extends Worker {{ constructor() {{ super(address); }} }};
    }}"""
    files.append(File.generated(config, "iframe-worker.js", content=script))


def _notebook(notebook: dict, stem: str) -> tuple[str, dict[str, bytes]]:
    """Its cells and stored outputs as Markdown, and the pictures that this refers to."""
    parts, pictures = [], {}
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", ()):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                name = f"{stem}_{len(pictures)}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                parts.append(f"![The figure that this cell draws](../docs/{name})")
            else:
                # The kernel may have cut one printout into pieces.
                head = parts.pop()[:-3] if parts[-1].startswith("```text") else "```text\n"
                parts.append(f"{head}{''.join(data['text/plain']).rstrip()}\n```")
    return "\n\n".join(parts), pictures


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = OUTSIDE.get(page.file.src_uri, ROOT / "docs" / page.file.src_uri).parent
    names = {path: name for name, path in OUTSIDE.items()}

    def in_site(link: re.Match) -> str:
        path = (folder / link[0]).resolve()
        return names.get(path) or os.path.relpath(path, ROOT / "docs")

    markdown = re.sub(r"(?<=\]\()[\w./-]+\.\w+(?=[)#])", in_site, markdown)
    return _with_docstrings(markdown) if page.file.src_uri == "reference.md" else markdown


def _with_docstrings(markdown: str) -> str:
    """After each paragraph that lists public names, their docstrings."""
    parts = []
    for paragraph in markdown.split("\n\n"):
        names = re.findall(r"`zf\.([\w.]+)`", paragraph) if paragraph.startswith("`zf.") else []
        parts.append(" · ".join(f"[`{x}`][zeroflow_jax.{x}]" for x in names) or paragraph)
        parts += [f"::: zeroflow_jax.{x}\n    options: {{heading: zf.{x}}}" for x in names]
        if "nearest" in names:  # its result has a class with no public name
            parts.append("::: zeroflow_jax._results.nearest.NearestSolution")
    return "\n\n".join(parts)


def on_page_content(content: str, **_: object) -> str:
    """Equations become MathML, which browsers draw with no script."""

    def mathml(found: re.Match) -> str:
        display = "block" if found[1] == "div" else "inline"
        latex = html.unescape(found[2]).replace("'", "′")  # or the prime is raised twice
        math = latex2mathml.converter.convert(latex, display=display)
        return f'<{found[1]} class="equation">{math}</{found[1]}>'

    equation = r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>'
    return re.sub(equation, mathml, content, flags=re.DOTALL)


class Docstrings(griffe.Extension):
    """The parser takes a section for doctests only if its heading is in the plural."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
