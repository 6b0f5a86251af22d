"""Converts Series to and from buffers, and computes their canonical values and hashes."""
