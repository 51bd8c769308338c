"""What several commands share."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .._files.atomic import atomic
from .._files.load import load_matrix
from .._inputs import check_symmetric


def shows_progress() -> bool:
    return sys.stderr.isatty()


def add_matrix_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the matrix")
    group.add_argument("file", metavar="FILE", help="Matrix Market, .npy, .npz, .mat or a table")
    group.add_argument("--name", help="the matrix to take from a .mat or .npz that has several")
    group.add_argument("--decimal", choices=".,", metavar="MARK", help="a table's decimal mark")
    group.add_argument(
        "--labels", action="store_true", help="a table's first row and column are labels"
    )


def read_matrix(options: argparse.Namespace) -> np.ndarray:
    X = load_matrix(options.file, name=options.name, decimal=options.decimal, labels=options.labels)
    try:
        check_symmetric(X, "X")
    except ValueError as error:
        raise ValueError(f"{options.file}: {error}") from None
    return X


def read_target(text: str | None) -> Any:
    """D from a list of diagonal entries, or from a file."""
    if text is None:
        return None
    try:
        return [float(entry) for entry in text.replace(",", " ").split()]
    except ValueError:
        return load_matrix(text)


def read_vector(text: str) -> np.ndarray:
    """Numbers from a list such as 1,2,3, or from a file with one row or one column."""
    try:
        return np.array([float(entry) for entry in text.replace(",", " ").split()])
    except ValueError:
        return np.loadtxt(text, ndmin=1)


def check_output(path: Path | None, suffixes: tuple[str, ...], flag: str) -> None:
    """Find out before a long run that its result cannot be written."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path} must end in one of {', '.join(suffixes)}.")
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{flag} {path} must name a file in a folder that exists.")


PICTURES = (".png", ".pdf", ".svg")


def new_figure(rows: int, columns: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6 * columns, 3.8 * rows), layout="constrained")
    return figure, np.ravel(figure.subplots(rows, columns))


def save_figure(figure: Any, path: Path) -> None:
    with atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
