"""Series to and from buffers: canonical values, and their hashes."""
