"""Distinct counters that store a fixed array of cells: PCSA, LogLog, MinCount and the bitmap kinds.

A sketch of few values stores its sorted hashes instead, and its count is exact.
"""
