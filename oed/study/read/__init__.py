"""A problem file and the files that it names, checked. Nothing here needs DOLFINx."""
