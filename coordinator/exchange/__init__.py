"""One solve as messages, at each level of privacy."""
