"""HyperLogLog, in the format of Apache DataSketches."""
