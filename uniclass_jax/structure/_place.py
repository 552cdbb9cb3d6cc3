"""The line of the user's own code that made an equation."""

import itertools
import linecache
import os
import sysconfig
from collections.abc import Sequence
from typing import Any

import jax

_JAX = os.path.dirname(jax.__file__) + os.sep
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
_STANDARD = sysconfig.get_path("stdlib") + os.sep


def place_of(equations: Sequence[Any]) -> str | None:
    """Return `file:line: text` for the last equation, which lies inside the calls before it.

    A line in an installed library, such as a loss of optax, counts only if there is no other.
    """
    frames = [frame for equation in reversed(equations) for frame in _frames(equation)]
    frames = [f for f in frames if not f.file_name.startswith((_JAX, _OURS))]
    installed = [f for f in frames if "-packages" + os.sep in f.file_name]
    own = [f for f in frames if f not in installed and not f.file_name.startswith(_STANDARD)]
    for frame in own or installed:
        text = linecache.getline(frame.file_name, frame.line_num).strip()
        return f"{frame.file_name}:{frame.line_num}" + f": {text}" * bool(text)
    return None


def _frames(equation: Any) -> list[Any]:
    """Return the frames inside the traced function. A cached one has its first caller's beyond."""

    def is_inside(frame: Any) -> bool:
        return not (frame.file_name.startswith(_JAX) and "trace_to_jaxpr" in frame.function_name)

    traceback = equation.source_info.traceback
    return list(itertools.takewhile(is_inside, traceback.frames if traceback else ()))
