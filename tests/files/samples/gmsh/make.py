"""Writes the meshes beside it with Gmsh itself: pip install gmsh, then python make.py.

expected.json holds what Gmsh reports of each model: its cells, and each group's elements and size.
"""

import json
from pathlib import Path

import gmsh

FOLDER = Path(__file__).parent
WAYS = {
    "plain": {},
    "all": {"SaveAll": 1},
    "parametric": {"SaveParametric": 1},
    "partitioned": {},
    "split": {"PartitionSplitMeshFiles": 1},
    "quadratic": {},
}


def plate():
    """Triangles beside quadrilaterals. Groups overlap, hold a reversed curve, and share a name."""
    geo = gmsh.model.geo
    points = [
        geo.addPoint(x, y, 0, 0.6) for x, y in [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (0, 1)]
    ]
    lines = [geo.addLine(points[k], points[(k + 1) % 6]) for k in range(6)]
    middle = geo.addLine(points[1], points[4])
    west = geo.addPlaneSurface([geo.addCurveLoop([lines[0], middle, lines[4], lines[5]])])
    east = geo.addPlaneSurface([geo.addCurveLoop([lines[1], lines[2], lines[3], -middle])])
    geo.mesh.setRecombine(2, east)
    geo.synchronize()
    group = gmsh.model.addPhysicalGroup
    group(1, [lines[3]], name="lid")
    group(1, [*lines[:3], -lines[3], *lines[4:]], name="walls")
    group(1, [lines[5]], name="heater")
    group(1, [middle], tag=40)
    group(2, [west, east], tag=1, name="Platte ä")
    group(2, [-east], tag=2, name="heater")
    return 2


def block():
    """Prisms beside hexahedra, under tetrahedra, which pyramids join to them."""
    plate()
    gmsh.model.removePhysicalGroups()
    geo = gmsh.model.geo
    layer = geo.extrude([(2, 1), (2, 2)], 0, 0, 0.5, [1], recombine=True)
    cover = geo.extrude([layer[0], layer[6]], 0, 0, 1)
    geo.synchronize()
    group = gmsh.model.addPhysicalGroup
    group(2, [1, 2], name="floor")
    group(3, [layer[1][1], layer[7][1]], name="layer")
    group(3, [tag for dimension, tag in cover if dimension == 3], name="cover")
    return 3


def report(dimension):
    mesh = gmsh.model.mesh
    result = {
        "cells": sum(map(len, mesh.getElements(dimension)[1])),
        "regions": {},
        "boundaries": {},
    }
    for level, tag in gmsh.model.getPhysicalGroups():
        entities = gmsh.model.getEntitiesForPhysicalGroup(level, tag)
        elements = [
            e for k in entities for part in mesh.getElements(level, abs(k))[1] for e in part
        ]
        name = gmsh.model.getPhysicalName(level, tag) or str(tag)
        size = round(sum(mesh.getElementQualities(elements, "volume")), 9)
        result["regions" if level == dimension else "boundaries"][name] = [len(elements), size]
    return result


def write(model, way, formats):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    dimension = model()
    gmsh.model.mesh.generate(dimension)
    expected = report(dimension)
    if way in ("partitioned", "split"):
        gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
        gmsh.model.mesh.partition(3)
    if way == "quadratic":
        gmsh.model.mesh.setOrder(2)
    for version, binary in formats:
        for name, value in {"MshFileVersion": version, "Binary": binary, **WAYS[way]}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.write(str(FOLDER / f"{model.__name__}-{way}-{version}{'-binary' * binary}.msh"))
    gmsh.finalize()
    return expected


if __name__ == "__main__":
    every = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]
    write(plate, "all", [(2.2, 0), (4.1, 0), (4.1, 1)])
    write(plate, "parametric", every)
    write(plate, "partitioned", every)
    write(plate, "quadratic", [(2.2, 1), (4.1, 0)])
    write(block, "partitioned", [(4.1, 1)])
    write(plate, "split", [(4.1, 0)])
    for number in (2, 3):
        (FOLDER / f"plate-split-4.1_{number}.msh").unlink()
    expected = {
        "plate": write(plate, "plain", [*every, (4.0, 0)]),
        "block": write(block, "plain", [(2.2, 1), (4.1, 0)]),
    }
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
