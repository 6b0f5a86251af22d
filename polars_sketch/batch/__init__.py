"""Reading, building, merging and querying a column of sketches of any kinds. No module here names a specific kind."""
