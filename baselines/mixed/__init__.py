"""Models with continuous controls beside the binaries, and the benchmark on them."""
