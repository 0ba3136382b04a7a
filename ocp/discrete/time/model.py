"""One ``Model`` serves all problems."""

from ..model import Model as TimeModel

__all__ = ["TimeModel"]
