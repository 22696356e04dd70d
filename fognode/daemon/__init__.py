"""The node as a running process: its settings, sockets, HTTP routes and services."""
