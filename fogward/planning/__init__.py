"""Planning a scenario on this machine: in one process, or on real ones."""
