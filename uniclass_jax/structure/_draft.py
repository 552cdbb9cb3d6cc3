"""A model while it is being read, when the number of its variables is not yet known."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._linear import Affine
from uniclass_jax.structure._model import (
    Form,
    Term,
)
from uniclass_jax.structure._unreadable import NOT_CONVEX, Unreadable


class Draft:
    """What the rules have found so far."""

    def __init__(self, point: Node) -> None:
        self.columns: dict[Node, int] = {}
        self.atoms: dict[Node, Any] = {}
        """What each nonlinear source has been read as."""
        self.size = 0
        self.constant: Any = 0.0
        self.convex: Any = True
        self.lines: list[tuple[Affine, Any]] = []
        self.squares: list[tuple[Affine, Any]] = []
        self.products: list[Any] = []
        """The quadratic forms of `_products`."""
        self.kinks: list[tuple[Node, Any]] = []
        """Those whose weights are known only at run time."""
        self.terms: list[tuple[Affine, Callable[[Form], Term], Any, Any]] = []
        self.inequalities: list[Affine] = []
        self.equations: list[Affine] = []
        """The domain's own."""
        self.provisional = False
        self.dim = math.prod(point.shape)
        self.add_variable(point)

    def add_variable(self, node: Node) -> None:
        self.columns[node] = self.size
        self.size += math.prod(node.shape)

    def require(self, convex: Any, op: str, reason: str = NOT_CONVEX) -> None:
        """Note that the term of `op` is convex only where these flags hold."""
        if is_traced(convex):
            self.convex = self.convex & jnp.all(convex)
        elif not np.all(convex):
            raise Unreadable(op, reason)

    def add_term(
        self, u: Affine, make: Callable[[Form], Term], scale: Any = 1.0, shift: Any = 0.0
    ) -> None:
        """Add the term that `make` builds on `scale * u + shift`, which has a row for each copy."""
        self.terms.append((u, make, scale, shift))
