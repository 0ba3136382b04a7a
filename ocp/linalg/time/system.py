"""The Newton system."""

from ..system import NewtonSystem as TimeSystem

__all__ = ["TimeSystem"]
