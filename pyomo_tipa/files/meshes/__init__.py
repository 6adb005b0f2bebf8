"""Meshes from Gmsh's files."""

from pyomo_tipa.files.meshes.groups import read_mesh

__all__ = ["read_mesh"]
