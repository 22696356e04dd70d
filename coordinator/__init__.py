"""The Workload Forwarding Coordinator. Internal: run it with `python -m coordinator`."""
