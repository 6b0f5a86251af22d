"""Profiles of tables: making them, merging them, and telling how two differ."""
