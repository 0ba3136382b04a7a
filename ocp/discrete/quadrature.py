"""Moved to ``declaration``."""

from ..declaration.quadrature import with_fixed_quadrature

__all__ = ["with_fixed_quadrature"]
