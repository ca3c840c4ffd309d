"""Meshes and nodal fields as plain arrays, for the layers that must work without DOLFINx."""
