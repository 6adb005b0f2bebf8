"""Balanced truncation of sparse systems."""
