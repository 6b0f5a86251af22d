"""Kinds that keep the mean and the variance of numbers."""
