"""The kinds of sketch, behind one batch contract: arrays in, arrays out, no Polars."""
