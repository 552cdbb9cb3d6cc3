"""A model in words."""

from uniclass_jax.structure._model import (
    Cones,
    Curves,
    Inequalities,
    Kinks,
    LogSumExps,
    Model,
    Norms,
    Squares,
    Term,
)

_NAMES = {
    Kinks: "kink",
    Inequalities: "one-sided limit",
    Norms: "norm",
    LogSumExps: "logsumexp",
    Curves: "smooth function",
    Cones: "cone",
}


def summary(model: Model, dim: int) -> str:
    """Name the parts of a model whose point has `dim` entries."""
    squared = model.quadratic is not None or any(isinstance(t, Squares) for t in model.terms)
    parts = ["a quadratic" if squared else "a linear term"]
    for kind, name in _NAMES.items():
        if count := sum(_count(term) for term in model.terms if isinstance(term, kind)):
            parts.append(f"{count:,} {name}{'s' * (count > 1)} of affine values")
    if added := len(model.linear) - dim:
        parts.append(f"{added:,} added variable{'s' * (added > 1)}")
    return ", ".join(parts)


def _count(term: Term) -> int:
    grouped = isinstance(term, Norms | LogSumExps | Cones)
    return term.weight.shape[-1] if grouped else term.form.scale.size  # type: ignore[union-attr]
