"""What a callable is made of: convex and concave atoms of affine values, and of one another.

`read` turns a jaxpr into a graph (`_graph`) and gives common spellings one form (`_spellings`).
What is not linear (`_linear`) is found in the table of `_atoms`, and one rule (`_composition`)
proves the whole convex. The result is a `Model`, which knows no solver. Internal.
"""

from uniclass_jax.structure._assembly import MOST_VARIABLES
from uniclass_jax.structure._model import (
    Cones,
    Curves,
    Equations,
    Form,
    Inequalities,
    Kinks,
    LogSumExps,
    Model,
    Norms,
    Squares,
    Term,
)
from uniclass_jax.structure._read import read
from uniclass_jax.structure._summary import summary
from uniclass_jax.structure._unreadable import Unreadable

__all__ = [
    "MOST_VARIABLES",
    "Cones",
    "Curves",
    "Equations",
    "Form",
    "Inequalities",
    "Kinks",
    "LogSumExps",
    "Model",
    "Norms",
    "Squares",
    "Term",
    "Unreadable",
    "read",
    "summary",
]
