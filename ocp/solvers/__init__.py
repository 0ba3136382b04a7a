"""The methods, and what a new one is built from; see docs/adding-a-solver.md."""

from .base import Failure, Solver, Step
from .workspace import Workspace

__all__ = ["Failure", "Solver", "Step", "Workspace"]
