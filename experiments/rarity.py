"""How rare are traps? Run the built-in sweep, and account for each member that is not diagonal.

    python experiments/rarity.py FOLDER [N ...]

The same command resumes. A member that did not end diagonal is run again from its start, with
more steps and a tighter tolerance, and is explained if it still does not.
"""

import sys
from pathlib import Path

import numpy as np

import zeroflow_jax as zf

# The members for each n. Patterns are connected, since a trap needs only one block.
COUNTS = {6: 100_000, 8: 100_000, 10: 100_000, 4: 10_000, 5: 10_000, 7: 10_000, 9: 10_000}
DENSITY = 0.4


def account(path: Path) -> str:
    first, flow = zf.load_solution(path), zf.ZeroFlow()
    again = zf.solve(flow, first.X0, None, rtol=1e-10, tol=1e-6, max_steps=2_000_000, throw=False)
    eigenvalues = np.linalg.eigvalsh(first.X0)
    return (
        f"member {path.stem}: {first.status} with d_off = {first.d_off:.1e}; closest eigenvalues "
        f"{np.diff(eigenvalues).min():.1e} apart. Again: {zf.analysis.explain(again, flow)} at "
        f"t = {again.t:.3g}, after {again.num_steps} steps."
    )


def main(folder: Path, sizes: list[int]) -> None:
    for n in sizes:
        here = folder / f"n{n}"
        print(zf.sweep(here, n=n, density=DENSITY, count=COUNTS[n], seed=n, connected=True))
        for path in sorted((here / "kept").glob("*.npz"), key=lambda path: int(path.stem)):
            print(" ", account(path))
        print(flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), [int(n) for n in sys.argv[2:]] or list(COUNTS))
