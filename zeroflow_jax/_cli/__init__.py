"""The `zeroflow` command. It parses, calls the library and prints."""

import argparse
import importlib
import os
import pkgutil
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import SolveError, __version__
from . import commands


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"zeroflow: error: {message} (see {self.prog} --help)\n")


def execute(arguments: Sequence[str]) -> int:
    """The exit status: 0 on success, 1 for a run that missed its goal, 2 for bad input."""
    parser = _Parser(prog="zeroflow", description="Zero-preserving isospectral flows.")
    parser.add_argument("--version", action="version", version=f"zeroflow {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{name}")
        command = choices.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(command=module.command)
    options = parser.parse_args(arguments or ["--help"])
    try:
        return options.command(options)
    except (ValueError, OSError, MemoryError, SolveError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if named else str(error)  # pyright: ignore
        print("zeroflow: error:", *message.split(), file=sys.stderr)
        return 1 if isinstance(error, SolveError) else 2


def main() -> int:
    # Python cannot interrupt compiled code. Files are written atomically, so dying is safe.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    os.environ.setdefault("MPLBACKEND", "agg")
    return execute(sys.argv[1:])
