"""Benchmarks, comparisons and the paper's experiments. Run each as `python -m baselines.NAME`."""
