"""A running HAProxy: its files, its sockets and its workers."""
