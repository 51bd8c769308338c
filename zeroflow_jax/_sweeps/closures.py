"""Turn the numbers that a flow hides from JAX into arrays, so that members share a program.

A problem that returns `QuasiProjectedFlow(lambda X: D - X)` makes a new function for each member.
JAX compares functions by identity and Python floats by value, and would compile every member.
"""

import functools
import types
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import numpy as np

from .._types import PyTree


class _Closure(eqx.Module):
    """A function as a pytree of the values that it has captured."""

    template: Callable
    cells: tuple
    defaults: tuple | None
    keyword_defaults: dict[str, PyTree] | None

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        code, namespace = self.template.__code__, self.template.__globals__
        cells = tuple(map(types.CellType, self.cells))
        function = types.FunctionType(code, namespace, None, self.defaults, cells)
        function.__kwdefaults__ = self.keyword_defaults
        return function(*arguments, **keywords)


def expose_numbers(tree: PyTree, templates: dict[Hashable, types.FunctionType]) -> PyTree:
    """`tree` with its floats as arrays, and its local functions and partials as pytrees.

    `templates` collects one function for each piece of code. It must not outlive a sweep: a
    compiled program holds the values that the code's global names had.
    """

    def exposed(leaf: object) -> PyTree:
        if isinstance(leaf, float | complex):
            return np.asarray(leaf)
        if isinstance(leaf, functools.partial):
            parts = leaf.func, leaf.args, leaf.keywords
            function, arguments, keywords = expose_numbers(parts, templates)
            return eqx.Partial(function, *arguments, **keywords)
        if isinstance(leaf, types.FunctionType) and "<locals>" in leaf.__code__.co_qualname:
            template = templates.setdefault((leaf.__code__, id(leaf.__globals__)), leaf)
            cells = tuple(cell.cell_contents for cell in leaf.__closure__ or ())
            captured = cells, leaf.__defaults__, leaf.__kwdefaults__
            return _Closure(template, *expose_numbers(captured, templates))
        return leaf

    return jax.tree.map(exposed, tree)
