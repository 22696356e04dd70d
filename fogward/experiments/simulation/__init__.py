"""Requests against a routing policy, simulated one by one."""
