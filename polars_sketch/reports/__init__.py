"""The HTML report of a profile, or of the drift between two."""
