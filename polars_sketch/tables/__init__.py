"""From paths, globs, folders and URLs to one table: its files with their versions, one schema, and a scan."""
