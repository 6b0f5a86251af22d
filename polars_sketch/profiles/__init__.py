"""Table profiles: building them, merging them, and measuring the drift between two."""
