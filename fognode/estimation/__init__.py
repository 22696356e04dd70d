"""What a node learns from its traffic, and the models that it fits. No I/O."""
