"""Compiles the Python source of kernels to machine code. Nothing else in the package imports Numba or llvmlite.

The build compiles all kernels into one library. If no library matches the source, each kernel is compiled on its first
call.
"""
