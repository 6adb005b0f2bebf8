"""Meshes, sources and PDEs, giving a problem."""
