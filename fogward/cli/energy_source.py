"""Where `fogward energy` finds an account: with the daemon if that answers, and else where it is stored."""

import asyncio
import contextlib
import time
import urllib.parse
from pathlib import Path

from coordinator.daemon import config as coordinator
from fogward.cli.status import fetch, is_a_nodes, own_address
from protocol.energy.keeper import LONGEST_PAUSE, Damaged, FileShelf, read_ledger
from protocol.energy.ledger import LEDGER_FORMAT, Ledger
from protocol.energy.views import Document, by_day, first_day
from protocol.errors import FogwardError, InputError
from protocol.runtime.settings import Http

ASKING_SECONDS = 3


def read_account(path: Path, since: str | None) -> Document:
    now = time.time()
    first = first_day(since, now)
    try:
        stored, http = asyncio.run(_stored(path))
    except Damaged as error:
        raise InputError(
            f"{error} and was left as it is; restore it, or the daemon will set it aside when it starts"
        ) from None
    live = http and _ask(http, path.parent, since)
    if live and (stored is None or live.get("account") == stored.account):  # another may have the port
        return live
    if stored is None:
        return by_day(Ledger(format=LEDGER_FORMAT, account=0), now, first)
    # The time since a running daemon's last write is no gap.
    is_recent = 0 <= now - stored.added_at <= LONGEST_PAUSE
    return by_day(stored, stored.added_at if is_recent else now, first) | {"as_of": stored.added_at}


async def _stored(path: Path) -> tuple[Ledger | None, Http | None]:
    if is_a_nodes(path):
        from fognode.config.node import read_config

        node = read_config(path)
        return await read_ledger(FileShelf(path.parent / node.state_file)), node.http
    config = coordinator.read_config(path)
    async with contextlib.aclosing(coordinator.open_store(config, path.parent)) as store:
        ledger = await read_ledger(store.energy)
    return ledger, config.http


def _ask(http: Http, folder: Path, since: str | None) -> Document | None:
    route = "/v1/energy" + (f"?{urllib.parse.urlencode({'since': since})}" if since else "")
    try:
        document = fetch(own_address(http.listen), route, http.token(folder), ASKING_SECONDS)
    except FogwardError:
        return None
    return document if "days" in document else None
