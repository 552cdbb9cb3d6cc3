"""Checked pytrees, types, derivative rules and small vector tools. Internal."""

from uniclass_jax.core._autodiff import by_forward_mode, off_the_kink, push_forward
from uniclass_jax.core._inheritance import acts_as, drop_shortcuts
from uniclass_jax.core._keys import as_key, as_threefry, learner_seed, round_key
from uniclass_jax.core._lanes import in_any_lane
from uniclass_jax.core._modes import usual_modes, whole_on_each_device
from uniclass_jax.core._sparse import Pattern, Sparse, taken
from uniclass_jax.core._struct import (
    Condition,
    Range,
    Struct,
    all_hold,
    amended,
    as_count,
    as_floats,
    as_tree_function,
    children,
    enforce,
    is_traced,
    is_valid,
    known_false,
    number,
    refuse_too_large,
    static,
    with_default_dtype,
)
from uniclass_jax.core._types import Flag, Key, Number, Point, Scalar, Tree
from uniclass_jax.core._vector import dot, norm, safe_sqrt

__all__ = [
    "Condition",
    "Flag",
    "Key",
    "Number",
    "Pattern",
    "Point",
    "Range",
    "Scalar",
    "Sparse",
    "Struct",
    "Tree",
    "acts_as",
    "all_hold",
    "amended",
    "as_count",
    "as_floats",
    "as_key",
    "as_threefry",
    "as_tree_function",
    "by_forward_mode",
    "children",
    "dot",
    "drop_shortcuts",
    "enforce",
    "in_any_lane",
    "is_traced",
    "is_valid",
    "known_false",
    "learner_seed",
    "norm",
    "number",
    "off_the_kink",
    "push_forward",
    "refuse_too_large",
    "round_key",
    "safe_sqrt",
    "static",
    "taken",
    "usual_modes",
    "whole_on_each_device",
    "with_default_dtype",
]
