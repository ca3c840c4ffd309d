"""Makes buildings.msh: the unit square less two buildings. Needs `pip install gmsh`.

Another version of Gmsh may place the nodes differently. The reference values are for the file.
"""

import sys
from pathlib import Path

import gmsh

SIZE = 0.0245
BUILDINGS = [(0.25, 0.15, 0.25, 0.25), (0.6, 0.6, 0.15, 0.25)]  # corner, width and height

gmsh.initialize()
model, shapes = gmsh.model, gmsh.model.occ
square = shapes.addRectangle(0, 0, 0, 1, 1)
holes = [(2, shapes.addRectangle(x, y, 0, width, height)) for x, y, width, height in BUILDINGS]
air = shapes.cut([(2, square)], holes)[0]
shapes.synchronize()

outer = {curve for _, curve in model.getEntities(1)}
for number, (x, y, width, height) in enumerate(BUILDINGS, 1):
    around = x - SIZE, y - SIZE, -1, x + width + SIZE, y + height + SIZE, 1
    walls = [curve for _, curve in model.getEntitiesInBoundingBox(*around, 1)]
    model.addPhysicalGroup(1, walls, 1 + number, f"building{number}")
    outer -= set(walls)
model.addPhysicalGroup(1, sorted(outer), 1, "outer")
model.addPhysicalGroup(2, [surface for _, surface in air], 10, "air")

gmsh.option.setNumber("Mesh.MeshSizeMin", SIZE)
gmsh.option.setNumber("Mesh.MeshSizeMax", SIZE)
model.mesh.generate(2)
gmsh.write(sys.argv[1] if sys.argv[1:] else str(Path(__file__).with_suffix(".msh")))
gmsh.finalize()
