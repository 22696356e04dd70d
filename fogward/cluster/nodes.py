"""A process of a run that holds one node, or several, each with its own socket and key."""

import logging

import msgspec
import zmq

from fognode.profile import Profile
from fognode.routes import Routes
from fognode.shell import NodeShell, Uplink
from fogward.cluster.pipe import Pipe
from protocol.keys import KeyPair
from protocol.process import exit_on_faults

SOCKETS_PER_NODE = 8  # a DEALER and the two ends of its monitor, and room to replace them


class _Node:
    def __init__(
        self, context: "zmq.Context[zmq.Socket[bytes]]", profile: Profile, uplink: Uplink, pipe: Pipe
    ) -> None:
        self._pipe = pipe
        self._reported = False
        self._shell = NodeShell(context, profile, uplink, self._report)

    def _report(self, routes: Routes) -> None:
        """The launcher has the plan from the nodes, since a sealed coordinator never sees it."""
        if routes.mode == "planned" and not self._reported:
            self._reported = True
            machine = self._shell.machine
            self._pipe.send("share", machine.profile.site.id, machine.allowance.share)


async def serve(pipe: Pipe) -> None:
    exit_on_faults()
    logging.getLogger("fognode").setLevel(logging.CRITICAL)  # the launcher says what went wrong, once
    address, coordinator_key, members = msgspec.convert(
        pipe.receive(), tuple[str, bytes, list[tuple[Profile, bytes]]]
    )
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    context.set(zmq.MAX_SOCKETS, SOCKETS_PER_NODE * len(members))
    for profile, secret in members:
        _Node(context, profile, Uplink(address, coordinator_key, KeyPair.of(secret)), pipe)
    await pipe.closed()
