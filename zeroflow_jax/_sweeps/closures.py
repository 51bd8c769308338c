"""Turn the numbers that a flow hides from JAX into arrays, so that members share a program.

A problem that returns `QuasiProjectedFlow(lambda X: D - X)` makes a new function for each member.
JAX compares functions by identity and Python floats by value, and would compile every member.
"""

import functools
import inspect
import types
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import numpy as np

from .._types import PyTree


class _Function(eqx.Module):
    """A function as a pytree of the values that it has captured. A partial has no template."""

    template: Callable | None
    captured: tuple

    def _plain(self) -> Callable:
        if self.template is None:
            function, arguments, keywords = self.captured
            return functools.partial(function, *arguments, **keywords)
        cells, defaults, keyword_defaults = self.captured
        code, namespace = self.template.__code__, self.template.__globals__
        cells = tuple(map(types.CellType, cells))
        function = types.FunctionType(code, namespace, None, defaults, cells)
        function.__kwdefaults__ = keyword_defaults
        return function

    def __call__(self, *arguments: PyTree, **keywords: PyTree) -> PyTree:
        return self._plain()(*arguments, **keywords)

    @property
    def __signature__(self) -> inspect.Signature:
        """A function is given the time only if its signature shows a parameter `t`."""
        return inspect.signature(self.template or self._plain())


def expose_numbers(tree: PyTree, templates: dict[Hashable, types.FunctionType]) -> PyTree:
    """`tree` with its floats as arrays, and its local functions and partials as pytrees.

    `templates` collects one function for each piece of code. It must not outlive a sweep: a
    compiled program holds the values that the code's global names had.
    """

    def exposed(leaf: object) -> PyTree:
        if isinstance(leaf, float | complex):
            return np.asarray(leaf)
        if isinstance(leaf, functools.partial):
            return _Function(None, expose_numbers((leaf.func, leaf.args, leaf.keywords), templates))
        if isinstance(leaf, types.FunctionType) and "<locals>" in leaf.__code__.co_qualname:
            template = templates.setdefault((leaf.__code__, id(leaf.__globals__)), leaf)
            cells = tuple(cell.cell_contents for cell in leaf.__closure__ or ())
            captured = cells, leaf.__defaults__, leaf.__kwdefaults__
            return _Function(template, expose_numbers(captured, templates))
        return leaf

    return jax.tree.map(exposed, tree)
