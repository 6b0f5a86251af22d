"""Compares two profiles, and decides which columns have drifted."""
