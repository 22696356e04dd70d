"""What the coordinator keeps across a restart, and where."""
