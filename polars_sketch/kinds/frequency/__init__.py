"""Kinds that estimate how often values occur, including the samples of distinct values."""
