"""Request traces: logs of real arrivals, read and fitted to a scenario."""
