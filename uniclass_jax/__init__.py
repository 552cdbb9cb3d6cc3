"""A JAX batch simulator for tracking a moving optimum by uniclass prediction."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from uniclass_jax import analysis, costs, data, domains, envs, learners
    from uniclass_jax.analysis import compare, explain
    from uniclass_jax.engine import Config, Online, Result, simulate, solve, sweep, tune
    from uniclass_jax.report import plot
    from uniclass_jax.solvers import Status

__all__ = [
    "Config",
    "Online",
    "Result",
    "Status",
    "analysis",
    "compare",
    "costs",
    "data",
    "domains",
    "envs",
    "explain",
    "learners",
    "plot",
    "simulate",
    "solve",
    "sweep",
    "tune",
]
_HOMES = {
    **dict.fromkeys(["Config", "Online", "Result", "simulate", "solve", "sweep", "tune"], "engine"),
    "Status": "solvers",
    **dict.fromkeys(["compare", "explain"], "analysis"),
}


def __getattr__(name: str) -> Any:
    # Names load on first use, so that the command line can answer --help and choose its devices
    # before JAX starts.
    if name == "__version__":
        return import_module("importlib.metadata").version("uniclass-jax")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return import_module(f"{__name__}.report.plot" if name == "plot" else f"{__name__}.{name}")


def __dir__() -> list[str]:
    return __all__
