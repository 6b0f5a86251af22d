"""Kinds that estimate how similar two sets are."""
