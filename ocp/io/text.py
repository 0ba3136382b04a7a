"""Progress as plain text."""

from __future__ import annotations

from typing import Any, TextIO

NO_COLUMN = ("level", "unknowns", "method", "note", "linear_solver", "time", "proximal", "violated")


class Progress:
    """A monitor that prints a line for each step; a terminal gets bold headings."""

    def __init__(self, stream: TextIO, ranks: int = 1) -> None:
        self.stream = stream
        self._terminal = ranks == 1 and stream.isatty()  # mpiexec poses as one, even when piped
        self._stage: list[object] = []  # what the last heading was for

    def __call__(self, row: dict[str, Any]) -> None:
        cells = {name: _cell(name, value) for name, value in row.items() if name not in NO_COLUMN}
        if row.get("note"):
            print(f"note: {row['note']}", file=self.stream)
        stage = [row["level"], row.get("method"), *cells]
        if stage != self._stage:
            self._stage = stage
            heading = "  ".join(
                name.removesuffix("_residual").rjust(len(cells[name])) for name in cells
            )
            parts = f"{row['unknowns']:,} unknowns", row.get("method"), row["linear_solver"]
            title = f"level {row['level']}: {', '.join(filter(None, parts))}"
            bold, plain = ("\033[1m", "\033[0m") if self._terminal else ("", "")
            print(f"{bold}{title}\n{heading}{plain}", file=self.stream)
        marks = ["proximal"] * bool(row.get("proximal"))
        print("  ".join([*cells.values(), *marks]), file=self.stream, flush=True)


def _cell(name: str, value: Any) -> str:
    if isinstance(value, float):
        value = f"{value:17.10e}" if name == "objective" else f"{value:7.1e}"
    return str(value).rjust(
        max(
            len(name.removesuffix("_residual")),
            9 if isinstance(value, str) and name == "kind" else 0,
        )
    )
