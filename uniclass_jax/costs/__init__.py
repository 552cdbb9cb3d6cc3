"""Cost functions `cost(x, params)`, each with its exact nearest minimizer where it has one."""

from uniclass_jax.costs._base import Constants as Constants
from uniclass_jax.costs._base import Cost as Cost
from uniclass_jax.costs._base import Solution as Solution
from uniclass_jax.costs._base import as_cost as as_cost
from uniclass_jax.costs._distance import distance
from uniclass_jax.costs._linear import Linear as Linear
from uniclass_jax.costs._linear import linear, neg_log_wealth
from uniclass_jax.costs._quadratic import Quadratic as Quadratic
from uniclass_jax.costs._quadratic import Spectral as Spectral
from uniclass_jax.costs._quadratic import SquaredDistance as SquaredDistance
from uniclass_jax.costs._quadratic import quadratic, squared_distance
from uniclass_jax.costs._samples import MarginCost as MarginCost
from uniclass_jax.costs._samples import absolute_error, hinge, huber, logistic, squared_error
from uniclass_jax.costs._wrappers import Annotated as Annotated
from uniclass_jax.costs._wrappers import Wrapper as Wrapper
from uniclass_jax.costs._wrappers import penalized, with_constants

# The other names above are for the packages of uniclass_jax alone.
__all__ = [
    "absolute_error",
    "distance",
    "hinge",
    "huber",
    "linear",
    "logistic",
    "neg_log_wealth",
    "penalized",
    "quadratic",
    "squared_distance",
    "squared_error",
    "with_constants",
]
