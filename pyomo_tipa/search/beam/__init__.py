"""Beam search in time: decide the variables in order, and keep the cheapest prefixes."""
