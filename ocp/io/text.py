"""Progress as plain text."""

from __future__ import annotations

from typing import Any, TextIO


class Progress:
    """A monitor that prints a line for each step; a terminal gets bold headings."""

    def __init__(self, stream: TextIO, ranks: int = 1) -> None:
        self.stream = stream
        self._terminal = ranks == 1 and stream.isatty()  # mpiexec poses as one, even when piped
        self._shown: list[str] = []
        self._level: int | None = None

    def __call__(self, row: dict[str, Any]) -> None:
        cells = {
            name: _cell(name, value)
            for name, value in row.items()
            if name not in ("level", "unknowns", "linear_solver", "time", "proximal", "violated")
        }
        if row["level"] != self._level or list(cells) != self._shown:
            self._level, self._shown = row["level"], list(cells)
            heading = "  ".join(
                name.removesuffix("_residual").rjust(len(cells[name])) for name in cells
            )
            title = f"level {row['level']}: {row['unknowns']:,} unknowns, {row['linear_solver']}"
            bold, plain = ("\033[1m", "\033[0m") if self._terminal else ("", "")
            print(f"{bold}{title}\n{heading}{plain}", file=self.stream)
        notes = ["proximal"] * bool(row.get("proximal")) + ["fallback"] * (
            "fallback" in row["linear_solver"]
        )
        print("  ".join([*cells.values(), *notes]), file=self.stream, flush=True)


def _cell(name: str, value: Any) -> str:
    if isinstance(value, float):
        value = f"{value:17.10e}" if name == "objective" else f"{value:7.1e}"
    return str(value).rjust(
        max(
            len(name.removesuffix("_residual")),
            9 if isinstance(value, str) and name == "kind" else 0,
        )
    )
