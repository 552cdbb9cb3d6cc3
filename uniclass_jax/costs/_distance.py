"""The plain distance from a centre: the simplest cost that is not smooth."""

from typing import ClassVar

import jax.numpy as jnp

from uniclass_jax.core import Point, Scalar, Tree, norm
from uniclass_jax.costs._base import Constants, Cost, Solution, projected
from uniclass_jax.costs._linear import check_vector
from uniclass_jax.domains import Domain


class Distance(Cost):
    """`‖x - c‖`, with `params = c`."""

    unique: ClassVar[bool] = True

    def __call__(self, x: Point, params: Point) -> Scalar:
        return norm(jnp.asarray(x, float) - params)

    def check(self, params: Tree, dim: int) -> None:
        check_vector("distance", params, dim)

    def nearest(self, x: Point, params: Point, domain: Domain) -> Solution | None:
        return projected(domain, jnp.asarray(params, float))

    def constants(self, params: Point, domain: Domain) -> Constants:
        return Constants(lipschitz=1.0)


distance = Distance()
