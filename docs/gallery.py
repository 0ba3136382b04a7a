"""Solve every bundled problem, and write gallery.md with its pictures: python docs/gallery.py

With names after it, only those pictures are drawn anew.
"""

import sys
from io import BytesIO
from pathlib import Path

from PIL import Image

import ocp
from ocp.io.catalogue import bundled, headline
from ocp.io.panels import figure
from ocp.io.plots import result_panels
from ocp.io.problem_file import ProblemFile
from ocp.io.tables import markdown_text
from ocp.io.time.pictures import trajectory_panels

DOCS = Path(__file__).parent
SHOWN = (
    "state",
    "control",
    "last shape",
    "parameters",
    "active set",
)  # the first panel of each kind
DPI, COLOURS = 66, 256  # which keep a picture near 20 kB
INTRODUCTION = """# Gallery

The bundled problems at their default sizes: the state, the control, and where the first constraint
is active. `ocp solve NAME --out DIR` solves one and draws all its fields, and
`python docs/gallery.py` makes this page anew.
"""


def draw(name, path):
    file = ProblemFile(name)
    result = ocp.solve(file.problem(file.mesh(file.default_size()), {}))
    panels, note = (trajectory_panels if result.in_time else result_panels)(result)
    chosen = [next((p for p in panels if p[0].startswith(kind)), None) for kind in SHOWN]
    picture = figure(result._mesh.comm, [panel for panel in chosen if panel][:3], None, note)
    picture.savefig(buffer := BytesIO(), format="png", dpi=DPI)
    Image.open(buffer).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2).save(
        path, optimize=True
    )


def main():
    folder, problems, parts = DOCS / "gallery", bundled(), [INTRODUCTION]
    folder.mkdir(exist_ok=True)
    for name, source in problems.items():
        if name in (sys.argv[1:] or problems):
            print(name, flush=True)
            draw(name, folder / f"{name}.png")
        parts.append(
            f"## [{name}](../problems/{source.name})\n\n{markdown_text(headline(source))}\n\n"
            f"![The solution of {name}](gallery/{name}.png)\n"
        )
    for path in folder.glob("*.png"):
        if path.stem not in problems:
            path.unlink()
    (DOCS / "gallery.md").write_text("\n".join(parts), "utf-8")
    print(f"{sum(path.stat().st_size for path in folder.iterdir()) / 1e3:.0f} kB of pictures")


if __name__ == "__main__":
    main()
