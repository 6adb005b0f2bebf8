"""The `tipa` command."""

from pyomo_tipa.cli.app import main

__all__ = ["main"]
