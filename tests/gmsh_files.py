"""Small meshes made by Gmsh, with Gmsh's own figures for them."""

import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import gmsh
import numpy as np

FORMATS = {"2.2": (2.2, 0), "2.2b": (2.2, 1), "4.0": (4.0, 0), "4.1": (4.1, 0), "4.1b": (4.1, 1)}

# Two squares side by side. Groups overlap, have signs, share a number or a name, and lie inside.
PLATE = """
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {2, 1, 0}; Point(5) = {1, 1, 0}; Point(6) = {0, 1, 0};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2};
"""
PLATE_GROUPS = """
Physical Surface("left", 1) = {1}; Physical Surface("all", 2) = {1, -2};
Physical Curve("left", 6) = {6}; Physical Curve("rim", 1) = {1, 2, -3, -4, 5, 6};
Physical Curve("a/b: 50% côté $Nodes", 3) = {7, 1}; Physical Curve(40) = {2};
Physical Point("pin", 1) = {1};
"""
DISC = """
SetFactory("OpenCASCADE"); Disk(1) = {0.3, 0, 0, 1};
Physical Surface("disc") = {1}; Physical Curve("rim") = {1};
"""
BLOCKS = """
SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 0.5, 1, 1}; Coherence;
"""
BLOCK_GROUPS = """
Physical Volume("first") = {1}; Physical Volume("all") = {1, -2};
Physical Surface("skin") = CombinedBoundary{ Volume{:}; };
Physical Surface("ends") = {1, -2}; Physical Curve("edge") = {1};
"""
ROD = """
SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};
Physical Volume("rod") = {1}; Physical Surface("mantle") = {1}; Physical Surface("skin") = {1:3};
"""
BEND = """
Point(1) = {1, 0, 0}; Point(2) = {2, 0, 0}; Line(1) = {1, 2}; Transfinite Curve{1} = 3;
a[] = Extrude{{0, 0, 1}, {0, 0, 0}, 1}{ Curve{1}; Layers{2}; Recombine; };
b[] = Extrude{0, 0, 1}{ Surface{a[1]}; Layers{2}; Recombine; };
Physical Volume("bend") = {b[1]}; Physical Surface("skin") = Boundary{ Volume{b[1]}; };
Physical Surface("floor") = {a[1]};
"""
WIRE = """
Point(1) = {0, 0, 0}; Point(2) = {1, Y, 0}; Point(3) = {2, 0, Z};
Line(1) = {1, 2}; Line(2) = {3, 2};
Physical Curve("first") = {1}; Physical Curve("all") = {1, -2};
Physical Point("ends") = {1, 3}; Physical Point("joint") = {2};
"""
RING = 'SetFactory("OpenCASCADE"); Circle(1) = {0.3, 0, 0, 1}; Physical Curve("ring") = {1};'
SPHERE = 'SetFactory("OpenCASCADE"); Sphere(1) = {0.3, 0, 0, 1}; Physical Surface("shell") = {1};'
QUADS, HEXES = "Mesh.SubdivisionAlgorithm = 1;", "Mesh.SubdivisionAlgorithm = 2;"
SECOND, EDGES_ONLY = "Mesh.ElementOrder = 2;", "Mesh.SecondOrderIncomplete = 1;"
TILT = "Rotate{{1, 0, 0}, {0, 0, 0}, 1}{ Surface{:}; }"
JOIN = """
Periodic Curve{5, 4} = {1, 2} Translate{0, 1, 0};
Physical Surface("left") = {1}; Physical Surface("all") = {1, 2};
Physical Curve("walls") = {3, 6}; Physical Curve("bottom") = {1, 2}; Physical Curve("top") = {4, 5};
"""
JOIN_3D = """
SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 2, 1};
Periodic Surface{4} = {3} Translate{0, 2, 0};
Physical Volume("all") = {1}; Physical Surface("skin") = {1, 2, 5, 6};
Physical Surface("front") = {3}; Physical Surface("back") = {4};
"""


def sparse_tags():
    old = gmsh.model.mesh.getNodes()[0]
    gmsh.model.mesh.renumberNodes(old, 1 + 1009 * np.random.default_rng(0).permutation(len(old)))
    gmsh.option.setNumber("Mesh.Renumber", 0)


def partition(ghosts=0):
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", ghosts)
    gmsh.model.mesh.partition(3)


# name -> dimension, geometry, and what is done to the mesh before it is saved
CASES = {
    "triangles": (2, PLATE + PLATE_GROUPS),
    "no groups": (2, PLATE),
    "save all": (2, PLATE + 'Physical Surface("left") = {1}; Mesh.SaveAll = 1;'),
    "parametric": (2, PLATE + PLATE_GROUPS + "Mesh.SaveParametric = 1;"),
    "sparse tags": (2, PLATE + PLATE_GROUPS, sparse_tags),
    "partitioned": (2, PLATE + PLATE_GROUPS, partition),
    "periodic": (2, PLATE + JOIN, None, 0.4),
    "tilted": (2, PLATE + PLATE_GROUPS + TILT),
    "quadrilaterals": (2, PLATE + PLATE_GROUPS + QUADS),
    "tetrahedra": (3, BLOCKS + BLOCK_GROUPS + "Mesh.SaveParametric = 1;"),
    "ghost cells": (3, BLOCKS + BLOCK_GROUPS, lambda: partition(ghosts=1)),
    "hexahedra": (3, BEND),
    "line": (1, "Y = 0; Z = 0;" + WIRE),
    "curve in space": (1, "Y = 1; Z = 1;" + WIRE),
    "curved lines": (1, RING + SECOND),
    "curved triangles": (2, DISC + SECOND),
    "curved surface": (2, SPHERE + SECOND),
    "curved quadrilaterals": (2, DISC + QUADS + SECOND),
    "8-node quadrilaterals": (2, DISC + QUADS + SECOND + EDGES_ONLY),
    "curved tetrahedra": (3, ROD + SECOND),
    "curved hexahedra": (3, BEND + SECOND),
    "20-node hexahedra": (3, BEND + SECOND + EDGES_ONLY),
}


@contextmanager
def session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder)
    finally:
        gmsh.finalize()


def measure(dimension, entities):
    """The number of elements on some entities, and the integral of 1 + x over them."""
    count, integral, mesh = 0, 0.0, gmsh.model.mesh
    for entity in entities:
        for kind in mesh.getElementTypes(dimension, abs(entity)):
            points, weights = mesh.getIntegrationPoints(kind, "Gauss12")
            _, scales, x = mesh.getJacobians(kind, points, abs(entity))
            count += len(scales) // len(weights)
            integral += (np.abs(scales) * (1 + x[::3])).reshape(-1, len(weights)).sum(0) @ weights
    return count, integral


@cache
def made(dimension, geometry, edit=None, size=0.7):
    """The file in each format; and the names and measures of the mesh (None) and its groups."""
    with session() as folder:
        (folder / "a.geo").write_text(
            f"Mesh.MeshSizeMin = {size}; Mesh.MeshSizeMax = {size};\n{geometry}\n", "utf-8"
        )
        gmsh.open(str(folder / "a.geo"))
        gmsh.model.mesh.generate(dimension)
        model, figures, names = gmsh.model, {}, {}
        figures[None] = measure(dimension, [tag for _, tag in model.getEntities(dimension)])
        for of, tag in model.getPhysicalGroups():
            if kind := {dimension: "cell", dimension - 1: "facet"}.get(of):
                figures[kind, tag] = measure(of, model.getEntitiesForPhysicalGroup(of, tag))
                if name := model.getPhysicalName(of, tag):
                    names[kind, name] = tag
        if edit:
            edit()
        files = {}
        for name, (version, binary) in FORMATS.items():
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(folder / "a.msh"))
            files[name] = (folder / "a.msh").read_bytes()
    return files, names, figures
