"""Turn the numbers that a flow hides from JAX into arrays, so that members share a program.

A problem that returns `QuasiProjectedFlow(lambda X: D - X)` makes a new function for each member.
JAX compares functions by identity and Python floats by value, and would compile every member.
"""

import functools
import types
from typing import Any

import equinox as eqx
import jax
import numpy as np


class _Closure(eqx.Module):
    """A function as a pytree of the values that it has captured."""

    template: Any  # the function
    cells: tuple
    defaults: tuple | None
    keyword_defaults: dict[str, Any] | None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        code, namespace = self.template.__code__, self.template.__globals__
        cells = tuple(map(types.CellType, self.cells))
        function = types.FunctionType(code, namespace, None, self.defaults, cells)
        function.__kwdefaults__ = self.keyword_defaults
        return function(*arguments, **keywords)


def lift(tree: Any, templates: dict[Any, types.FunctionType]) -> Any:
    """`tree` with its floats as arrays, and its local functions and partials as pytrees.

    `templates` collects one function for each piece of code. It must not outlive a sweep: a
    compiled program holds the values that the code's global names had.
    """

    def lifted(leaf: Any) -> Any:
        if isinstance(leaf, float):
            return np.asarray(leaf)
        if isinstance(leaf, functools.partial):
            function, arguments, keywords = lift((leaf.func, leaf.args, leaf.keywords), templates)
            return eqx.Partial(function, *arguments, **keywords)
        if isinstance(leaf, types.FunctionType) and "<locals>" in leaf.__code__.co_qualname:
            template = templates.setdefault((leaf.__code__, id(leaf.__globals__)), leaf)
            cells = tuple(cell.cell_contents for cell in leaf.__closure__ or ())
            captured = lift((cells, leaf.__defaults__, leaf.__kwdefaults__), templates)
            return _Closure(template, *captured)
        return leaf

    return jax.tree.map(lifted, tree)
