"""What the caller asks of a file, and the refusals that several readers share."""

from collections.abc import Iterable
from typing import NamedTuple

MAX_SIZE = 10_000


class TooLarge(ValueError):
    """The file is beyond a limit, whatever the rest of it holds."""


class Request(NamedTuple):
    """The options of `load_matrix`. With `vectors`, one row or one column will do as well."""

    name: str | None = None
    decimal: str | None = None
    labels: bool = False
    max_size: int = MAX_SIZE
    vectors: bool = False
    beyond: str = "To go beyond it, call load_matrix with a larger max_size."

    def too_large(self, fact: str) -> ValueError:
        return TooLarge(f"{fact}, and the limit is {self.max_size:,} rows. {self.beyond}")

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Called before anything of that size is allocated."""
        size = " × ".join(f"{k:,}" for k in shape) or "1"
        if max(shape, default=0) > self.max_size:
            raise self.too_large(f"it claims a size of {size}")
        if 0 in shape:
            raise ValueError(f"the matrix is empty ({size}).")
        if self.vectors and (len(shape) == 1 or (len(shape) == 2 and 1 in shape)):
            return
        if len(shape) != 2 or shape[0] != shape[1]:
            wanted = "a square matrix" + ", one row or one column" * self.vectors
            raise ValueError(f"it holds an array of size {size}, which is not {wanted}.")

    def check_candidate(self, shape: tuple[int, ...]) -> None:
        """For a variable among several, before it is read. A long vector may be passed over."""
        if sum(k > 1 for k in shape) > 1 and max(shape) > self.max_size:
            self.check_shape(shape)

    def pick(self, shapes: Iterable[tuple[str, tuple[int, ...]]]) -> str:
        """The name asked for, or the only one, passing over numbers and vectors beside a matrix."""
        shapes = list(shapes)
        names = [name for name, _ in shapes]
        if self.name is not None:
            if self.name not in names:
                listed = ", ".join(filter(None, names)) or "none"
                raise ValueError(f"it holds no matrix named {self.name!r}. It has: {listed}.")
            found = [name for name in names if name == self.name]
        else:
            axes = [min(sum(k > 1 for k in shape), 2) for _, shape in shapes]
            found = [name for name, count in zip(names, axes, strict=True) if count == max(axes)]
        if not found:
            raise ValueError("it holds no square numeric matrix.")
        if len(found) > 1:
            listed = ", ".join(name or "one without a name" for name in found)
            distinct = len(set(found)) == len(found) and all(found)
            remedy = "Choose one with name= or --name" if distinct else "Keep one"
            raise ValueError(f"it holds several matrices: {listed}. {remedy}.")
        if names.count(found[0]) > 1:
            raise ValueError(f"it gives {found[0] or 'an array'} more than once. Keep one.")
        return found[0]

    def refuse_name(self) -> None:
        if self.name is not None:
            raise ValueError("this kind of file holds no matrices by name.")


def too_complex() -> ValueError:
    return ValueError("the matrix is complex, and these flows are for real symmetric matrices.")


def elided(line: int) -> ValueError:
    return ValueError(
        f"line {line} is elided: the printout leaves entries out. Save the matrix itself, as "
        "numpy.savetxt, DataFrame.to_csv, writematrix or Export do."
    )
