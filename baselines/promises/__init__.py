"""The record of what a release promises to keep: its public surface, and what it stores."""
