"""The kinds of sketch, grouped by what they estimate. They work on arrays, and none of them imports Polars."""
