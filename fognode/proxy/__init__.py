"""Carrying real requests: the rules that a plan becomes, the proxy that obeys them, what it measures."""
