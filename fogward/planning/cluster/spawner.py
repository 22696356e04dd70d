"""The fork server of a run, so that Python and NumPy start once and their memory is shared.

It is a fresh interpreter that never holds a scenario or a ZeroMQ context, so no child inherits
another node's values or a dead socket. When the launcher goes, however it goes, it ends them all.
"""

import asyncio
import contextlib
import gc
import os
import signal
import socket
import sys
import traceback
from typing import NoReturn

from fogward.planning.cluster import nodes
from fogward.planning.cluster.pipe import COORDINATOR, Pipe


def main(control: socket.socket) -> None:
    gc.freeze()  # or the first collection in each child would copy every page
    children = []
    try:
        while True:
            role, descriptors, _, _ = socket.recv_fds(control, 1, 1)
            if not role:
                break
            if (pid := os.fork()) == 0:
                control.close()
                _become(role, Pipe(socket.socket(fileno=descriptors[0])))
            children.append(pid)
            os.close(descriptors[0])
    except OSError as error:
        if not isinstance(error, ConnectionError):
            print(f"cannot start a process: {error.strerror}; try fewer --processes", file=sys.stderr)
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


def _become(role: bytes, pipe: Pipe) -> NoReturn:
    try:
        with contextlib.suppress(EOFError, ConnectionError):
            pipe.send("started", os.getpid())
            if role == COORDINATOR:
                from fogward.planning.cluster import coordinating

                asyncio.run(coordinating.serve(pipe))
            else:
                asyncio.run(nodes.serve(pipe))
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)


if __name__ == "__main__":
    main(socket.socket(fileno=int(sys.argv[1])))
    os._exit(0)
