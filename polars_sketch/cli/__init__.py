"""The commands `profile` and `drift`: their flags, and what they print."""
