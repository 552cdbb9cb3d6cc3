"""A set that is a function of the round's params."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax

from uniclass_jax.core import Point, Scalar, Tree, as_tree_function, static
from uniclass_jax.domains._base import Domain
from uniclass_jax.domains._layout import Layout, Shaped, layout_of
from uniclass_jax.lowering import thawed


class Changing(Shaped):
    """The domains of all rounds. Only the shape of their points is fixed; see `domain_at`."""

    function: Callable[[Tree], Domain]
    points: Layout = static()

    @classmethod
    def of(cls, function: Any, params: Tree) -> "Changing":
        """Wrap a user's function, given one round's `params` or their shapes."""
        function, found = as_tree_function("domain", thawed(function)), []
        jax.eval_shape(lambda p: found.append(layout_of(_checked(function(p)))), params)
        return cls(function, found[0])

    @property
    def layout(self) -> Layout:
        return self.points

    def _project(self, x: Point) -> Point:
        _refuse()

    @property
    def diameter(self) -> Scalar:
        _refuse()


def domain_at(domain: Domain, params: Tree) -> Domain:
    """Return the domain of the round that has these `params`."""
    return _checked(domain.function(params)) if isinstance(domain, Changing) else domain


def _checked(domain: Any) -> Domain:
    if not isinstance(domain, Domain):
        raise TypeError(f"The domain's function must return a domain, not {domain!r}.")
    return domain


def _refuse() -> NoReturn:
    raise ValueError(
        "This needs one domain for all rounds, but the environment's changes each round."
    )
