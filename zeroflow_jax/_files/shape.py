"""The check on a file's claimed shape, made before anything of that size is allocated."""

MAX_SIZE = 10_000


def check_shape(shape: tuple[int, ...], max_size: int) -> None:
    size = " × ".join(f"{k:,}" for k in shape) or "1"
    if max(shape, default=0) > max_size:
        raise ValueError(
            f"it claims a size of {size}, and the limit is {max_size:,} rows. To go beyond "
            "it, call load_matrix with a larger max_size."
        )
    if 0 in shape:
        raise ValueError(f"the matrix is empty ({size}).")
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"it holds an array of size {size}, which is not a square matrix.")


def too_complex() -> ValueError:
    return ValueError("the matrix is complex, and these flows are for real symmetric matrices.")
