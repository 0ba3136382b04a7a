"""PDE-constrained optimal control on Firedrake and PETSc.

Names load on first use, so that the command line can answer before Firedrake is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from .analysis.posterior import uncertainty
    from .analysis.reduced import Reduced
    from .analysis.sensitivities import sensitivity
    from .declaration.constraints import Bounds, IntegralBounds, NormBound
    from .declaration.cost import L1, Functional, at
    from .declaration.data import Cases
    from .declaration.matern import Matern
    from .declaration.measures import lumped
    from .declaration.names import tags
    from .declaration.problem import Problem
    from .declaration.rates import Dt
    from .declaration.shapes.shape import Shape
    from .declaration.time import Time
    from .errors import ConvergenceError, ProblemError
    from .io.gmsh import read_mesh
    from .result import Result, load
    from .solvers.active_set.methods import MoreauYosida, SemismoothNewton
    from .solvers.barrier.method import SmoothedBarrier
    from .solvers.driver.run import solve
    from .solvers.interior_point.method import InteriorPoint
    from .solvers.safeguard.descent import Descent
    from .studies import study

__all__ = [
    "L1",
    "Bounds",
    "Cases",
    "ConvergenceError",
    "Descent",
    "Dt",
    "Functional",
    "IntegralBounds",
    "InteriorPoint",
    "Matern",
    "MoreauYosida",
    "NormBound",
    "Problem",
    "ProblemError",
    "Reduced",
    "Result",
    "SemismoothNewton",
    "Shape",
    "SmoothedBarrier",
    "Time",
    "at",
    "load",
    "lumped",
    "read_mesh",
    "sensitivity",
    "solve",
    "study",
    "tags",
    "uncertainty",
]

_MODULES = {
    "analysis.posterior": ("uncertainty",),
    "analysis.reduced": ("Reduced",),
    "analysis.sensitivities": ("sensitivity",),
    "errors": ("ConvergenceError", "ProblemError"),
    "io.gmsh": ("read_mesh",),
    "declaration.constraints": ("Bounds", "IntegralBounds", "NormBound"),
    "declaration.cost": ("L1", "Functional", "at"),
    "declaration.data": ("Cases",),
    "declaration.rates": ("Dt",),
    "declaration.matern": ("Matern",),
    "declaration.measures": ("lumped",),
    "declaration.names": ("tags",),
    "declaration.problem": ("Problem",),
    "declaration.shapes.shape": ("Shape",),
    "declaration.time": ("Time",),
    "result": ("Result", "load"),
    "solvers.active_set.methods": ("MoreauYosida", "SemismoothNewton"),
    "solvers.barrier.method": ("SmoothedBarrier",),
    "solvers.driver.run": ("solve",),
    "solvers.interior_point.method": ("InteriorPoint",),
    "solvers.safeguard.descent": ("Descent",),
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
