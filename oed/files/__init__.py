"""Problem files, expressions, meshes, tables and results."""
