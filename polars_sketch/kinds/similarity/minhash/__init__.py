"""MinHash signatures. `kind.py` stores them, `slots.py` computes them, and `bands.py` derives keys for searching."""
