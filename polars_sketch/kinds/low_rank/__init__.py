"""Kinds that find the principal directions of vectors."""
