"""Points that users see as matrices or pytrees, and that learners and solvers see as vectors."""

import itertools
import math
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Flag, Point, Tree, as_count, as_floats, is_traced, static
from uniclass_jax.domains._base import Domain

_ONE_ARRAY = jax.tree.structure(0)


class Layout(NamedTuple):
    """Where each array of a point lies in its vector: in the pytree's order, row after row."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of_array(cls, *shape: int) -> "Layout":
        return cls(_ONE_ARRAY, (shape,))

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        return self == Layout.of_array(self.dim)

    def is_flat(self, x: Tree) -> bool:
        """Tell whether `x` is already the vector."""
        return getattr(x, "shape", None) == (self.dim,)

    def matches(self, tree: Tree) -> bool:
        """Tell whether `tree` has just the structure and shapes of a point."""
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple(map(jnp.shape, leaves))) == self

    def _is_named_vector(self, point: Tree) -> bool:
        return self.structure == _ONE_ARRAY and isinstance(point, tuple)

    def flatten(self, point: Tree, name: str = "x") -> Point:
        """Return a point as a vector of floats. Known values stay in NumPy."""
        point = as_point(name, tuple(point) if self._is_named_vector(point) else point)
        if self.is_flat(point):
            return point
        xp: Any = jnp if is_traced(point) else np
        try:
            arrays = [xp.asarray(part, float) for part in self.structure.flatten_up_to(point)]
        except (TypeError, ValueError):
            arrays = []
        if tuple(array.shape for array in arrays) != self.shapes:
            wanted = f"{self.dim} dimensions" if self.is_vector else f"points of shape {self}"
            raise ValueError(
                f"{name} has shape {jax.tree.map(jnp.shape, point)}, but the domain has {wanted}."
            )
        return xp.concatenate([array.ravel() for array in arrays])

    def unflatten(self, x: Point) -> Tree:
        """Return a vector as a point. Leading axes are kept."""
        if self.is_vector:
            return x
        ends = itertools.accumulate(map(math.prod, self.shapes))
        arrays = [
            x[..., end - math.prod(shape) : end].reshape((*x.shape[:-1], *shape))
            for shape, end in zip(self.shapes, ends, strict=True)
        ]
        return self.structure.unflatten(arrays)

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes))


class Shaped(Domain):
    """A set whose points may be matrices or pytrees. Its methods take them, or their vectors."""

    @property
    def layout(self) -> Layout:
        raise NotImplementedError

    @property
    def dim(self) -> int:
        return self.layout.dim

    def project(self, x: Tree) -> Tree:
        """Return the point of the set nearest to `x`, in the form that `x` has."""
        if self._takes_as_it_is():
            return self._project(jnp.asarray(x, float))
        projected = self._project(jnp.asarray(self.layout.flatten(x), float))
        return projected if self.layout.is_flat(x) else self.layout.unflatten(projected)

    def _takes_as_it_is(self) -> bool:
        return False

    def contains(self, x: Tree) -> Flag:
        return super().contains(self.layout.flatten(x))

    def _project(self, x: Point) -> Point:
        raise NotImplementedError


class AnyShape(Shaped):
    """A set that treats all entries of a point alike, in whatever shape they come."""

    def _takes_as_it_is(self) -> bool:
        return self.layout.is_vector


class Sized(AnyShape):
    """A set that is given its `dim`, or in that place a `shape`. That of a pytree is a `Layout`."""

    dim: Any = static(default=None)
    _: KW_ONLY
    shape: Any = static(default=None)

    def prepare(self) -> None:
        name, given = type(self).__name__, self.shape if self.dim is None else self.dim
        if not isinstance(given, Layout):
            many = isinstance(given, tuple | list)
            what = f"{name}: each size in shape" if many else f"{name}: dim"
            given = Layout.of_array(*(as_count(what, n) for n in (given if many else [given])))
        if self.dim is None or self.shape is None:
            self._set("shape", given.shapes[0] if given.structure == _ONE_ARRAY else given)
        elif self.layout.dim != given.dim:
            raise ValueError(f"{name}: dim is {self.dim}, but shape is {self.shape}. Give one.")
        self._set("dim", given.dim)

    @property
    def layout(self) -> Layout:
        return self.shape if isinstance(self.shape, Layout) else Layout.of_array(*self.shape)

    def replace(self, **changes: Any) -> Self:
        resized = {"dim": None, "shape": None} if {"dim", "shape"} & changes.keys() else {}
        return super().replace(**resized | changes)


def layout_of(domain: Domain) -> Layout:
    """Return how the points of any domain lie in their vectors."""
    return domain.layout if isinstance(domain, Shaped) else Layout.of_array(domain.dim)


def as_point(name: str, value: Any) -> Tree:
    """Return a vector, a matrix or a pytree of them as floats. A list of numbers is a vector."""

    def convert(array: Any) -> Any:
        return as_floats(name, array, 1 if is_number_list(array) else np.ndim(array))

    return jax.tree.map(convert, value, is_leaf=is_number_list)


def is_number_list(node: Any) -> bool:
    """Tell whether a node is a plain list or tuple of numbers. A named tuple is a pytree."""
    entries = node if type(node) in (list, tuple) else ()
    return bool(entries) and all(np.isscalar(e) or getattr(e, "shape", None) == () for e in entries)
