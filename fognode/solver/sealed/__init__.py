"""A node's part in a sealed solve, in which the coordinator only relays encrypted boxes."""
