"""What a callable is made of: quadratic and smooth terms, and kinks and norms of affine values.

`read` turns a jaxpr into a graph (`_graph`), gives common spellings one form (`_spellings`), finds
the weight of each nonlinear operation in the cost (`_linear`), and applies that operation's rule
(`_rules`). The result is a `Model`, which knows no solver. Internal.
"""

from uniclass_jax.structure._draft import MOST_VARIABLES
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
    Unreadable,
    summary,
)
from uniclass_jax.structure._read import read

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
