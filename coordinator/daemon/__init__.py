"""The coordinator as a running process: its settings, sockets and HTTP routes."""
