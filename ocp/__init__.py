"""PDE-constrained optimal control on Firedrake and PETSc.

Names load on first use, so that the command line can answer before Firedrake is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .errors import ConvergenceError, ProblemError
    from .io.gmsh import read_mesh
    from .io.storage import load
    from .model.constraints import Bounds, IntegralBounds, NormBound
    from .model.cost import L1
    from .model.measures import lumped, tags
    from .model.problem import Problem
    from .result import Result
    from .solvers.active_set import SemismoothNewton
    from .solvers.barrier import SmoothedBarrier
    from .solvers.driver import solve
    from .solvers.interior import InteriorPoint
    from .solvers.moreau_yosida import MoreauYosida
    from .studies import study

__all__ = [
    "L1",
    "Bounds",
    "ConvergenceError",
    "IntegralBounds",
    "InteriorPoint",
    "MoreauYosida",
    "NormBound",
    "Problem",
    "ProblemError",
    "Result",
    "SemismoothNewton",
    "SmoothedBarrier",
    "load",
    "lumped",
    "read_mesh",
    "solve",
    "study",
    "tags",
]

_MODULES = {
    "errors": ("ConvergenceError", "ProblemError"),
    "io.gmsh": ("read_mesh",),
    "io.storage": ("load",),
    "model.constraints": ("Bounds", "IntegralBounds", "NormBound"),
    "model.cost": ("L1",),
    "model.measures": ("lumped", "tags"),
    "model.problem": ("Problem",),
    "result": ("Result",),
    "solvers.active_set": ("SemismoothNewton",),
    "solvers.barrier": ("SmoothedBarrier",),
    "solvers.driver": ("solve",),
    "solvers.interior": ("InteriorPoint",),
    "solvers.moreau_yosida": ("MoreauYosida",),
    "studies": ("study",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            import_module("firedrake")  # it must be the one to initialise PETSc
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module 'ocp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
