"""CPU time of ``ocp.read_mesh`` against ``firedrake.Mesh``, on files that Gmsh makes.

python benchmarks/read_mesh.py                  # 100,000 and a million tetrahedra, MSH 4.1 text
python benchmarks/read_mesh.py --dimension 2 --format 2.2 --binary
"""

import argparse
import gc
import os
import tempfile
from pathlib import Path

import firedrake as fd
import gmsh

import ocp


def write(path, cells, dimension, version, binary):
    """A square or cube with about so many simplices, and a group for it and for each side."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    model = gmsh.model
    if dimension == 2:
        model.occ.addRectangle(0, 0, 0, 1, 1)
    else:
        model.occ.addBox(0, 0, 0, 1, 1, 1)
    model.occ.synchronize()
    n = round((cells / (2 if dimension == 2 else 6)) ** (1 / dimension))
    for _, curve in model.getEntities(1):
        model.mesh.setTransfiniteCurve(curve, n + 1)
    for _, surface in model.getEntities(2):
        model.mesh.setTransfiniteSurface(surface)
    if dimension == 3:
        model.mesh.setTransfiniteVolume(1)
    for of, tag in model.getEntities(dimension - 1) + model.getEntities(dimension):
        model.addPhysicalGroup(of, [tag], name=f"group {of} {tag}")
    model.mesh.generate(dimension)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(path))
    gmsh.finalize()


def timed(read, path):
    """The number of cells, and the seconds of CPU time, with those of child processes."""
    gc.collect()
    before = sum(os.times()[:4])
    cells = read(str(path)).cell_set.size
    return cells, sum(os.times()[:4]) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10**6)
    parser.add_argument("--dimension", type=int, choices=(2, 3), default=3)
    parser.add_argument("--format", type=float, choices=(2.2, 4.1), default=4.1)
    parser.add_argument("--binary", action="store_true")
    options = parser.parse_args()
    ocp.read_mesh("part")  # imports are not what is measured
    print(f"{'cells':>10} {'read_mesh':>10} {'Mesh':>8} {'ratio':>6}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.msh")
        for wanted in (options.cells // 10, options.cells):
            write(path, wanted, options.dimension, options.format, options.binary)
            (cells, ours), (_, theirs) = timed(ocp.read_mesh, path), timed(fd.Mesh, path)
            print(f"{cells:10,} {ours:8.2f} s {theirs:6.2f} s {ours / theirs:6.2f}", flush=True)


if __name__ == "__main__":
    main()
