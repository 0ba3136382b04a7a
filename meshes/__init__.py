"""Small Gmsh meshes, each beside the .geo file that made it."""
