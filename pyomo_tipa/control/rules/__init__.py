"""Keeping the rules from one step to the next."""
