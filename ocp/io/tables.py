"""Tables as text, CSV, Markdown, LaTeX and HTML. Whatever a cell says stays text."""

from __future__ import annotations

import csv
import html
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from . import latex

Rows = Sequence[Mapping[str, Any]]


def _columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _cell(name: str, value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and math.isfinite(value):
        if name == "J":
            return f"{value:.10g}"
        if name.endswith(("rate", "time", "ratio")):
            return f"{value:.2f}"
        return f"{value:.2e}" if name.endswith(("error", "violation", "margin")) else f"{value:g}"
    return re.sub(r"[\x00-\x1f\x7f]+", " ", str(value))


def _grid(rows: Rows) -> list[list[str]]:
    names = _columns(rows)
    return [[_cell("", name) for name in names]] + [
        [_cell(k, row.get(k)) for k in names] for row in rows
    ]


def as_text(rows: Rows) -> str:
    grid = _grid(rows)
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    left = [any(isinstance(row.get(name), str) for row in rows) for name in _columns(rows)]
    return "\n".join(
        "  ".join(
            c.ljust(w) if flush else c.rjust(w)
            for c, w, flush in zip(line, widths, left, strict=True)
        ).rstrip()
        for line in grid
    )


def as_csv(rows: Rows) -> str:
    """Numbers keep all digits. Text that a spreadsheet would run as a formula is quoted."""

    def safe(value: Any) -> Any:
        formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if formula else value

    names = _columns(rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([map(safe, names), *([safe(row.get(k)) for k in names] for row in rows)])
    return text.getvalue()


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", text)


def as_markdown(rows: Rows) -> str:
    grid = [list(map(markdown_text, line)) for line in _grid(rows)]
    grid.insert(1, ["---"] * len(grid[0]))
    return "".join(f"| {' | '.join(line)} |\n" for line in grid)


def as_latex(rows: Rows) -> str:
    head, *body = (" & ".join(map(latex.escaped, line)) + r" \\" for line in _grid(rows))
    begin = r"\begin{tabular}{" + "r" * len(_columns(rows)) + "}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def html_text(text: str) -> str:
    """MathJax would typeset what stands between dollars, unless an element parts them."""
    return html.escape(text).replace("$", "<span>$</span>")


def as_html(rows: Rows) -> str:
    head, *body = (
        "".join(f"<{tag}>{html_text(cell)}</{tag}>" for cell in line)
        for tag, line in zip(["th"] + ["td"] * len(rows), _grid(rows), strict=True)
    )
    lines = "".join(f"<tr>{line}</tr>\n" for line in body)
    return f"<table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{lines}</tbody>\n</table>"


FORMATS = {".txt": as_text, ".csv": as_csv, ".md": as_markdown, ".tex": as_latex}
