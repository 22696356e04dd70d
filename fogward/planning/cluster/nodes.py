"""A process of a run that holds one node, or several, each with its own socket and key."""

import logging

import msgspec
import zmq

from fognode.connection.shell import NodeShell
from fognode.connection.uplink import Uplink
from fognode.control.routes import Routes
from fognode.model.profile import Profile
from fogward.planning.cluster.pipe import Pipe
from protocol.keys import KeyPair
from protocol.names import DEFAULT
from protocol.runtime.process import exit_on_faults

SOCKETS_PER_NODE = 8  # a DEALER and the two ends of its monitor, and room to replace them


class _Node:
    """One node of a run, which tells the launcher its share of each service's plan once it has one."""

    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        profiles: dict[str, Profile],
        uplink: Uplink,
        pipe: Pipe,
    ) -> None:
        self._pipe, self._unreported = pipe, set(profiles)
        idle = next(iter(profiles.values())).idle()
        self._shell = NodeShell(context, {DEFAULT: idle} | profiles, uplink, self._report)

    def _report(self, service: str, routes: Routes) -> None:
        """The launcher has the plan from the nodes, since a sealed coordinator never sees it."""
        if routes.mode == "planned" and service in self._unreported:
            self._unreported.remove(service)
            machine = self._shell.services[service].machine
            self._pipe.send("share", machine.profile.site.id, service, machine.reservation.share)


async def serve(pipe: Pipe) -> None:
    exit_on_faults()
    logging.getLogger("fognode").setLevel(logging.CRITICAL)  # the launcher says what went wrong, once
    address, coordinator_key, members = msgspec.convert(
        pipe.receive(), tuple[str, bytes, list[tuple[dict[str, Profile], bytes]]]
    )
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    context.set(zmq.MAX_SOCKETS, SOCKETS_PER_NODE * len(members))
    for profiles, secret in members:
        _Node(context, profiles, Uplink(address, coordinator_key, KeyPair.of(secret)), pipe)
    await pipe.closed()
