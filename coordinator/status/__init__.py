"""What the coordinator tells an operator: its status, its events and its metrics."""
