"""What is learned of a server's power from its meter. `model` puts the parts together."""
