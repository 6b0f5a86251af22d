"""The aggregate states: what is kept for each output column while rows arrive."""
