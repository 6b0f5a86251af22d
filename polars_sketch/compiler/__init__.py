"""From the Python source of kernels to machine code. Nothing else in the package imports Numba or llvmlite.

The build runs it for all kernels at once. Where no library matches the source, each kernel's first call runs it.
"""
