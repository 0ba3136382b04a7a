"""The methods, and what a new one is built from; see docs/adding-a-solver.md."""

from .core.failures import Failure
from .core.method import Solver
from .core.step import Step
from .core.workspace import Workspace

__all__ = ["Failure", "Solver", "Step", "Workspace"]
