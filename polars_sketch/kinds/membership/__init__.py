"""Kinds that test whether a value occurred."""
