"""The Newton system."""

from ..system import NewtonSystem

__all__ = ["NewtonSystem"]
