"""A week of sleeping and waking, simulated request by request."""
