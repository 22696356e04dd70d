"""The routing rule, what it is a function of, and how a node works that out. No I/O."""
