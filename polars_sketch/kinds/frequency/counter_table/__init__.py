"""Count sketch and count-min: `depth` rows of `width` counters. Each value updates one counter in every row."""
