"""What the node and the coordinator share. Internal: the wire format is the stable interface."""
