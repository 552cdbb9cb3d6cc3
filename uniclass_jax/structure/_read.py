"""From a jaxpr to a model."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from uniclass_jax.structure._assembly import model_of
from uniclass_jax.structure._bounds import affine
from uniclass_jax.structure._dormant import dormant_part
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._graph import Node, graph
from uniclass_jax.structure._model import Model
from uniclass_jax.structure._rules import add
from uniclass_jax.structure._spellings import respell


def read(
    cost: Any,
    inequalities: Sequence[Any] = (),
    equations: Sequence[Any] = (),
    bounds: tuple[Any, Any] = (None, None),
) -> Model:
    """Return the model of a cost and of constraints `g <= 0` and `h = 0`, or raise `Unreadable`.

    Each is a closed jaxpr of the same vector, which is known to lie between the `bounds`.
    """
    point = Node("point", (), cost.in_avals[0].shape)
    draft = Draft(point)
    # Whatever no traced value enters is computed now, so that rules can see signs and zeros.
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        output = graph(cost, point, respell)
        if isinstance(output, Node):
            add(draft, output, 1.0)
        else:
            draft.constant = output
        draft.inequalities += [affine(draft, graph(g, point, respell)) for g in inequalities]
        draft.equations += [affine(draft, graph(h, point, respell)) for h in equations]
        model = model_of(draft)
    return model._replace(dormant=dormant_part(point, draft.kinks)) if draft.kinks else model
