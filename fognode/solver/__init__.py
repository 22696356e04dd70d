"""A node's part in a solve: its subproblem, and its answers at each level of privacy."""
