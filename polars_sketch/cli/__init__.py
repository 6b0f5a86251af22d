"""The commands `profile` and `drift`: reading people's files, and printing for a terminal."""
