"""Sensors anywhere in a region, from a reduced model whose candidates are all the nodes."""
