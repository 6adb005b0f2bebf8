"""The controller: its closed loop beside the last release, its proofs, and a long run."""
