"""Turning paths, globs, folders and URLs into one table: a list of files with their versions, a schema and a scan."""
