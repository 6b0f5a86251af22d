"""Kinds that estimate quantiles and ranks."""
