"""Which destinations may be used: ejection of those that fail, half-open requests, and probes."""
