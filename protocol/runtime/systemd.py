"""Telling whatever started this process that it is ready, as sd_notify(3) does."""

import contextlib
import os
import socket

NOTIFY_VARIABLE = "NOTIFY_SOCKET"


def notify(state: str) -> None:
    """Does nothing unless a supervisor is listening."""
    if address := os.environ.get(NOTIFY_VARIABLE):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(state.encode(), f"\0{address[1:]}" if address.startswith("@") else address)
