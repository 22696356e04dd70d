"""A node's connection to its coordinator, and each service's state machine on it."""
