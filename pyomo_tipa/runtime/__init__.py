"""What a solve needs of its process: options, time, memory, caches, workers and compiling."""
