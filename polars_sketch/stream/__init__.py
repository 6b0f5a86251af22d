"""Aggregation in memory that follows the groups and not the rows."""
