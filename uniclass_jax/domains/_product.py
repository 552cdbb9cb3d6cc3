"""A pytree of sets."""

import itertools

import jax
import jax.numpy as jnp

from uniclass_jax.core import Flag, Point, Scalar, Tree, acts_as
from uniclass_jax.domains._base import Domain, Found, span
from uniclass_jax.domains._constrained import is_constrained, refuse_projection_only
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._layout import Layout, Shaped, layout_of
from uniclass_jax.domains._queries import constraints
from uniclass_jax.domains._search import search_level


class Product(Shaped):
    """The pytrees that hold a point of each domain in `tree`, such as `{"w": ..., "b": ...}`.

    Costs, `x1` and traces see a point as that pytree, and learners see it as one vector.
    """

    tree: Tree

    def prepare(self) -> None:
        leaves = jax.tree.leaves_with_path(self.tree, is_leaf=_is_domain)
        if not leaves:
            raise ValueError("Product: tree holds no domain.")
        for path, leaf in leaves:
            if not _is_domain(leaf):
                raise TypeError(
                    f"Product: tree{jax.tree_util.keystr(path)} must be a domain, such as "
                    f"Reals(3), not {leaf!r}."
                )
        if any(is_constrained(leaf) for _, leaf in leaves):
            refuse_projection_only("Product", [leaf for _, leaf in leaves])

    @property
    def layout(self) -> Layout:
        domains, outer = jax.tree.flatten(self.tree, is_leaf=_is_domain)
        inner = [layout_of(domain) for domain in domains]
        blanks = [part.structure.unflatten([0] * len(part.shapes)) for part in inner]
        shapes = tuple(shape for part in inner for shape in part.shapes)
        return Layout(jax.tree.structure(jax.tree.unflatten(outer, blanks)), shapes)

    def parts(self) -> list[tuple[Domain, slice]]:
        """Return each domain with its slice of the vector. Inner products are taken apart."""
        domains: list[Domain] = []
        for domain in jax.tree.leaves(self.tree, is_leaf=_is_domain):
            domains += [d for d, _ in domain.parts()] if acts_as(domain, Product) else [domain]
        ends = itertools.accumulate(domain.dim for domain in domains)
        return [(d, slice(end - d.dim, end)) for d, end in zip(domains, ends, strict=True)]

    def _project(self, x: Point) -> Point:
        return jnp.concatenate([domain.project(x[at]) for domain, at in self.parts()])

    def contains(self, x: Tree) -> Flag:
        # Part by part, so that a large one does not widen the tolerance of a small one.
        x = self.layout.flatten(x)
        return jnp.all(jnp.stack([domain.contains(x[at]) for domain, at in self.parts()]))

    @property
    def diameter(self) -> Scalar:
        return span(jnp.array([domain.diameter for domain, _ in self.parts()], float))

    def _constraints(self) -> Constraints | None:
        whole = Constraints()
        for domain, at in self.parts():
            if (part := constraints(domain)) is None:
                return None
            whole = whole.meet(part.padded(at.start, self.dim - at.stop))
        return whole

    def _extent(self) -> Scalar:
        return span(jnp.array([domain._extent() for domain, _ in self.parts()], float))

    def _reach(self) -> Scalar:
        return span(jnp.array([domain._reach() for domain, _ in self.parts()], float))

    def _support(self, a: Point) -> Scalar:
        return jnp.sum(jnp.array([domain._support(a[at]) for domain, at in self.parts()], float))

    def _at_top(self, x: Point, a: Point) -> Found | None:
        tops = [domain._at_top(x[at], a[at]) for domain, at in self.parts()]
        if any(top is None for top in tops):
            return None
        points, converged, unbounded = zip(*filter(None, tops), strict=True)
        return Found(
            jnp.concatenate(points), jnp.all(jnp.array(converged)), jnp.any(jnp.array(unbounded))
        )

    def _at_level(self, x: Point, a: Point, level: Scalar) -> Found | None:
        return None if self._at_top(x, a) is None else search_level(self, x, a, level)


def _is_domain(node: Tree) -> bool:
    return isinstance(node, Domain)
