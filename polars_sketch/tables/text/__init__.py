"""CSV and JSON Lines, which have no schema of their own. Errors and notes name the flags of the command."""
