"""The lowest layer: declaring and calling kernels, raw memory, hash functions and threads."""
