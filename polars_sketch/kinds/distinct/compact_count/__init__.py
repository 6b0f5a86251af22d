"""The bit matrix of Probabilistic Counting, compressed to near its entropy, with a maximum-likelihood estimator."""
