"""KLL: Karnin, Lang and Liberty (2016), "Optimal quantile approximation in streams", in DataSketches' format."""
