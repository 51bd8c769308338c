"""How long the command takes on a small file, beside importing what it is built on."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import Ratio, race

import zeroflow_jax as zf

# What the installed `zeroflow` script does.
_SCRIPT = "import sys; from _zeroflow_start import main; sys.exit(main())"


def startup() -> list[Ratio]:
    with tempfile.TemporaryDirectory() as folder:
        matrix = Path(folder, "matrix.txt")
        np.savetxt(matrix, zf.examples.example1())

        def python(*arguments: str, cache: str = folder) -> None:
            environment = os.environ | {"ZEROFLOW_CACHE": cache}
            for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
                environment.pop(name, None)  # as installed, and as JAX is: with bytecode
            command = [sys.executable, "-c", *arguments]
            subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)

        run = (_SCRIPT, "run", str(matrix))
        python(*run)
        calls = {
            "import jax, diffrax": lambda: python("import jax, diffrax"),
            "zeroflow run, again": lambda: python(*run),
            "zeroflow run, no cache": lambda: python(*run, cache="off"),
        }
        times = race(calls, rounds=9)
    print("\nA fresh process, on Example 1")
    for name, seconds in times.items():
        print(f"{name:26}{seconds:6.2f} s")
    imports, again, _ = times.values()
    return [Ratio("second run / importing jax", again / imports)]
