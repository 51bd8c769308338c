"""A progress bar fed from inside the compiled stepping loop."""

import threading

import jax
import numpy as np
from jaxtyping import Array, ArrayLike
from tqdm import tqdm

# One bar serves all runs: a bar held by the compiled program would compile again on every call.
_bars: list[tqdm] = []
_lock = threading.Lock()


def _show(fraction: np.ndarray, d_off: np.ndarray | None) -> None:
    with _lock:
        if not _bars:
            layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            _bars.append(tqdm(total=1.0, bar_format=layout, leave=False, miniters=0))
        bar = _bars[0]
        if d_off is not None:
            bar.set_postfix_str(f"d_off = {d_off:.2e}", refresh=False)
        bar.update(float(np.clip(np.nan_to_num(fraction), 0, 1)) - bar.n)


def _close(_: np.ndarray) -> None:
    with _lock:
        if _bars:
            _bars.pop().close()


def show(fraction: ArrayLike, d_off: Array | None = None) -> None:
    jax.debug.callback(_show, fraction, d_off)


def close(after: Array) -> None:
    jax.debug.callback(_close, after)
