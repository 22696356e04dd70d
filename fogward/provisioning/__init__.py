"""Making the settings and keys of a network."""
