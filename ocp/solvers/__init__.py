"""The methods, and what a new one is built from; see docs/adding-a-solver.md."""

from .core.method import Failure, Solver, Step
from .core.workspace import Workspace

__all__ = ["Failure", "Solver", "Step", "Workspace"]
