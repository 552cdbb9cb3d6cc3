"""From a jaxpr to a model."""

from typing import Any

import jax
import numpy as np

from uniclass_jax.structure._dormant import dormant_part
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._graph import Node, graph
from uniclass_jax.structure._model import Model
from uniclass_jax.structure._rules import add
from uniclass_jax.structure._spellings import respell


def read(program: Any) -> Model:
    """Return the model of a closed jaxpr from a vector to a number, or raise `Unreadable`."""
    point = Node("point", (), program.in_avals[0].shape)
    draft = Draft(point)
    # Whatever no traced value enters is computed now, so that rules can see signs and zeros.
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        output = graph(program, point, respell)
        if isinstance(output, Node):
            add(draft, output, 1.0)
        else:
            draft.constant = output
        model = draft.model()
    return model._replace(dormant=dormant_part(point, draft.kinks)) if draft.kinks else model
