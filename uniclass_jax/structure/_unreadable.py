"""Why a callable has no model, in terms of the user's own code."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

NOT_CONVEX = "is not convex where it stands, as far as the rules can prove"
MASKED = "has no value at some points, and is left out for some entries"


class Unreadable(Exception):
    """An operation has no rule, or is not convex where it stands."""

    def __init__(self, operation: str, reason: str = "has no rule") -> None:
        super().__init__(operation, reason)
        self.operation, self.reason = operation, reason
        self.place: str | None = None
        """The line that holds the operation, as `file:line: text`."""
        self.part = "cost"
        """Which callable is at fault: the "cost", an "inequality" or an "equation"."""

    def __str__(self) -> str:
        # A primitive's name means nothing to someone who called a function that is built from it.
        text = (self.place or "").partition(": ")[2]
        name = rf"\b{re.escape(self.operation)}\b"
        written = re.search(name, text) if text else hasattr(jnp, self.operation)
        subject = f"`{self.operation}`" if written else "an operation"
        part = "" if self.part == "cost" else f" in an {self.part} of the domain"
        return f"{subject}{part} {self.reason}" + (f", at {self.place}" if self.place else "")


@contextlib.contextmanager
def blaming(node: Any) -> Iterator[None]:
    """Give the place of `node` to an `Unreadable` that has none yet."""
    try:
        yield
    except Unreadable as error:
        error.place = error.place or node.place
        raise
