"""The user's PETSc options, and the parts of the solver that they go to."""

from __future__ import annotations

import re
from collections.abc import Mapping

from petsctools import OptionsManager, flatten_parameters

Parameters = Mapping[str, object]

OBSERVER = re.compile(r"monitor|view|converged_reason|converged_rate|_log$")


class Options:
    """``solver_parameters``, and the options in PETSc's database that start with ``prefix``."""

    def __init__(self, parameters: Parameters, prefix: str) -> None:
        self._parameters = flatten_parameters(dict(parameters))
        manager = OptionsManager(self._parameters, prefix)
        self.prefix: str = manager.options_prefix
        self.given: dict[str, object] = manager.parameters

    def names(self, *starts: str) -> bool:
        """Whether an option that starts like this is given. Monitors and viewers do not count."""
        return any(key.startswith(starts) and not OBSERVER.search(key) for key in self.given)

    def manager(self, defaults: Parameters, under: str = "") -> OptionsManager:
        """The user's options over ``defaults``, for the object with the prefix ``under``."""
        return OptionsManager({**defaults, **self._under(under)}, self.prefix + under)

    def fallback(self) -> Options:
        """The options under ``fallback_``. What watches the Krylov method goes on watching."""
        observers = {
            key: value
            for key, value in self.given.items()
            if key.startswith("ksp_") and OBSERVER.search(key)
        }
        return Options(observers | self._under("fallback_"), self.prefix + "fallback_")

    def part(self, start: str, defaults: Parameters) -> Options:
        """The options under ``start``, over ``defaults``."""
        return Options({**defaults, **self._under(start)}, self.prefix + start)

    def _under(self, start: str) -> dict[str, object]:
        items = self._parameters.items()
        return {key.removeprefix(start): value for key, value in items if key.startswith(start)}
