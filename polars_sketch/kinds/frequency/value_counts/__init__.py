"""Kinds that store values with their counts: `exact`, the samples and `frequent_items`."""
