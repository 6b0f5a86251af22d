"""What every layer stands on: kernel compilation, raw memory, the hash and the threads."""
