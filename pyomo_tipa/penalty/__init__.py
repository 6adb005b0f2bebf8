"""The paper: its penalty loop, roundings and perturbations, and its two variants as printed."""
