"""What a subclass may not inherit.

A built-in class knows shortcuts, such as a formula for a cost's minimizer. They are false for a
subclass that changes what the class computes, so it gets the defaults back, or states its own.
"""

from collections.abc import Collection
from types import UnionType
from typing import Any, TypeGuard, TypeVar

T = TypeVar("T")
_CHANGED = "_is_changed"


def drop_shortcuts(
    cls: type, base: type, defining: Collection[str], shortcuts: Collection[str]
) -> None:
    """Reset the `shortcuts` if `cls` redefines a parent that is complete.

    A class is complete once it has the first of the `defining` methods, which `base` leaves open.
    """
    first = next(iter(defining))
    parents = (p for p in cls.__mro__[1:] if issubclass(p, base) and not _same(p, base, first))
    if (parent := next(parents, None)) and not all(_same(cls, parent, name) for name in defining):
        setattr(cls, _CHANGED, True)
        for name in shortcuts:
            if name not in vars(cls):
                setattr(cls, name, vars(base)[name])


def acts_as(instance: Any, kind: type[T] | UnionType) -> TypeGuard[T]:
    """Tell whether `instance` is a `kind` whose class has not redefined it."""
    return isinstance(instance, kind) and not getattr(instance, _CHANGED, False)


def _same(one: type, other: type, name: str) -> bool:
    def found(cls: type) -> Any:
        return next((vars(c)[name] for c in cls.__mro__ if name in vars(c)), None)

    return found(one) is found(other)
