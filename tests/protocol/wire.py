"""Real CurveZMQ sockets on loopback, with a coordinator or a node behind them if a test wants one."""

import asyncio

import zmq

from coordinator.control.effects import Event
from coordinator.control.machine import CoordinatorMachine
from coordinator.daemon.shell import CoordinatorShell
from coordinator.solver.options import Options
from coordinator.store.state import State
from coordinator.timing import Timing
from fognode.connection.shell import NodeShell
from fognode.connection.uplink import Uplink
from fogward.planning.profiles import deal_profiles
from protocol.keys import KeyPair
from protocol.runtime.timer import now
from protocol.sockets import Dialler, Listener
from tests.networks.small import small_network

SERVER, CLIENT, STRANGER = (KeyPair.generate() for _ in range(3))


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


class Wire:
    def __init__(self, stack):
        self.stack, self.heard, self.told = stack, [], []
        self.context = zmq.Context()
        stack.callback(self.context.destroy, 0)
        self.listener = Listener(
            "tcp://127.0.0.1:*", SERVER, CLIENT.public.__eq__, lambda *got: self.heard.append(got)
        )
        stack.callback(self.listener.close)

    def dial(self, keys=CLIENT, server_key=SERVER.public, address=None):
        inbox, contacts = [], []
        dialler = Dialler(
            self.context, address or self.listener.address, keys, server_key, inbox.append, contacts.append
        )
        self.stack.callback(dialler.close)
        return dialler, inbox, contacts

    def raw(self, address=None, curve=True, **options):
        socket = self.context.socket(zmq.DEALER)
        self.stack.callback(socket.close, 0)
        if curve:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = (
                CLIENT.public,
                CLIENT.secret,
                SERVER.public,
            )
        for name, value in options.items():
            setattr(socket, name, value)
        socket.connect(address or self.listener.address)
        return socket

    def coordinator(self, address="tcp://127.0.0.1:*", enrolled=None, reception=None):
        timing = Timing(heartbeat_seconds=0.3, drop_seconds=1.0)
        machine = CoordinatorMachine(Options(), timing, 1, None, now())

        def report(news):
            if isinstance(news, State):
                asyncio.get_running_loop().call_soon(shell.stored, news)
            elif isinstance(news, Event):
                self.told.append(news.text)

        enrolled = enrolled or {"hub": CLIENT.public}
        shell = CoordinatorShell(machine, address, SERVER, enrolled, report, reception=reception)
        self.stack.callback(shell.close)
        return shell

    def node(self, address):
        profile = deal_profiles(small_network(), "standard", {})[0]
        shell = NodeShell(self.context, {"default": profile}, Uplink(address, SERVER.public, CLIENT))
        self.stack.callback(shell.close)
        return shell
