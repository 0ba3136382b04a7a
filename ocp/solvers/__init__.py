"""The methods, and what a new one is built from; see docs/adding-a-solver.md."""

from .base import Solver, Step
from .workspace import Workspace

__all__ = ["Solver", "Step", "Workspace"]
