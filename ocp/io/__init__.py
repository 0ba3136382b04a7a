"""Reading and writing: meshes, saved results, pictures and tables."""
