"""OpenTelemetry's exponential histogram, with a limit on the number of non-empty buckets."""
