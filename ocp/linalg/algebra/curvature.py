"""What a penalty or a barrier adds to the Lagrangian's Hessian."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from .blocks import Blocks, RankOne
from .matrices import Matrix


def _sum(a: Matrix | None, b: Matrix | None) -> Matrix | None:
    return a + b if a and b else a or b


@dataclass
class Curvature:
    """Additions to the blocks ``L_yy``, ``L_yu`` and ``L_uu``, and rank-one terms."""

    Dyy: Matrix | None = None
    terms: list[RankOne] = field(default_factory=list)
    direct: bool = False  # multigrid cannot treat them
    Dyu: Matrix | None = None
    Duu: Matrix | None = None

    def __add__(self, other: Curvature) -> Curvature:
        return Curvature(
            _sum(self.Dyy, other.Dyy),
            self.terms + other.terms,
            self.direct or other.direct,
            _sum(self.Dyu, other.Dyu),
            _sum(self.Duu, other.Duu),
        )

    def added_to(self, blocks: Blocks) -> Blocks:
        additions = {"Lyy": self.Dyy, "Lyu": self.Dyu, "Luu": self.Duu}
        return replace(blocks, **{k: getattr(blocks, k) + D for k, D in additions.items() if D})
