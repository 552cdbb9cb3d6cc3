"""Domains shaped like a model's parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Number, Tree
from uniclass_jax.domains._ball import Ball
from uniclass_jax.domains._base import Domain
from uniclass_jax.domains._box import Reals
from uniclass_jax.domains._layout import Layout, is_number_list


def like(tree: Tree, radius: Number | None = None) -> Domain:
    """Return all points with the structure and shapes of `tree`, whose values are not read.

    With a `radius`, that is one Euclidean ball over all leaves, around the origin. For one around
    the parameters themselves, use `like(tree, radius).replace(center=tree)`.
    """
    leaves, structure = jax.tree.flatten_with_path(tree, is_leaf=is_number_list)
    layout = Layout(structure, tuple(_shape(path, leaf) for path, leaf in leaves))
    if not layout.dim:
        raise ValueError("like: tree holds no number.")
    return Reals(layout) if radius is None else Ball(layout, radius)


def _shape(path: Any, leaf: Any) -> tuple[int, ...]:
    if is_number_list(leaf):
        return (len(leaf),)
    array = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(
            f"like: tree{jax.tree_util.keystr(path)} must be an array of real numbers, not "
            f"{leaf!r}. Pass only the parameters that are to be learned."
        )
    return tuple(array.shape)
