"""The node's state machine: membership, leases, and the routes that a plan allows. No I/O."""
