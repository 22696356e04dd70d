"""Putting one request to a coordinator, as a guest."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Sequence

import zmq

from fognode.connection.uplink import Connections, Uplink
from protocol.codec import Refused
from protocol.errors import FogwardError, InputError
from protocol.joining import Amend, Join, Verdict, decode, encode
from protocol.keys import KeyPair

ANSWER_SECONDS = 15.0  # longer than a failover
REFUSED_SECONDS = 3.0  # from the first refusal. A new token, or a new leader's tokens, are read in a second
ASK_SECONDS = 1.0

_SILENCES: dict[type, dict[str, str]] = {
    Join: {
        "key_not_enrolled": "the coordinator at {} does not know the token; "
        "make another with `fogward invite`",
        "wrong_server_key": "the token is another network's: the coordinator at {} has a different key",
    },
    Amend: {
        "key_not_enrolled": "the coordinator at {} has no admission_key; copy that line to its settings",
        "wrong_server_key": "the coordinator at {} is another network's; check coordinator_key",
    },
}


class Unanswered(FogwardError):
    """The coordinator was asked, and may have done it."""


async def ask_coordinator(
    addresses: Sequence[str], coordinator_key: bytes, keys: KeyPair, request: Join | Amend
) -> Verdict:
    """Ask until there is a verdict, and raise a refusal. Asking twice does no harm."""
    logging.getLogger("fognode").disabled = True  # its news of the connection is meant for a daemon's log
    loop, answers = asyncio.get_running_loop(), asyncio.Queue[bytes]()
    started, asked, delay, refused_at = loop.time(), False, "", math.inf
    where = ", ".join(addresses)

    def ask() -> None:
        nonlocal asked
        asked |= connections.send_to_all(encode(request))

    first, *others = (f"tcp://{address}" for address in addresses)
    uplink = Uplink(first, coordinator_key, keys, tuple(others))
    with zmq.Context() as context:
        connections = Connections(context, uplink, answers.put_nowait, ask)
        with contextlib.closing(connections):
            while loop.time() < started + ANSWER_SECONDS:
                try:
                    verdict = decode(await asyncio.wait_for(answers.get(), ASK_SECONDS), Verdict)
                except (TimeoutError, Refused):
                    silence = _SILENCES[type(request)].get(connections.contact or "")
                    refused_at = min(refused_at, loop.time()) if silence else refused_at
                    if silence and not asked and loop.time() > refused_at + REFUSED_SECONDS:
                        raise InputError(silence.format(where)) from None
                    ask()
                    connections.renew_if_silent(3 * ASK_SECONDS)
                    continue
                if verdict.refusal is None:
                    return verdict
                if not verdict.try_again:
                    raise InputError(verdict.refusal)
                delay = verdict.refusal
    if asked:
        raise Unanswered(f"{delay or f'the coordinator at {where} gave no answer'}; run this command again")
    raise FogwardError(
        f"no coordinator answers at {where}; start it with `fogward coordinator`, and check that this host "
        f"can reach that port{'. The token is still good' * isinstance(request, Join)}"
    )
