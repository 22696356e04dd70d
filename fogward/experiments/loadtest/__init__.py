"""Requests against a routing policy, over real HTTP, HAProxy and daemons on loopback."""
