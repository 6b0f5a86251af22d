"""The k minimum values (KMV) sketch, in the compact Theta format of Apache DataSketches."""
