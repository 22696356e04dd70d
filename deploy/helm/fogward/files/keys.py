"""Makes a pod's key before it starts. Every key of a release is derived from one seed, which only this sees.

A chart cannot compute a public key, and so cannot itself tell the coordinator and the sites of each other.
"""

import asyncio
import hmac
import json
import os
import sys
import time
from contextlib import aclosing
from pathlib import Path

from msgspec.structs import replace

from protocol.admission import Charter, Pass, Roll, Voucher, signer_of
from protocol.keys import KeyPair

SEED, KEYS = Path("/etc/fogward-seed/seed").read_bytes().strip(), Path("/run/fogward-keys")
COORDINATOR_SETTINGS = Path("/etc/fogward/coordinator.toml")


def keys_of(title: str) -> KeyPair:
    return KeyPair.of(hmac.digest(SEED, title.encode(), "sha256"))


def write_key(title: str) -> None:
    (KEYS / "secret.key").unlink(missing_ok=True)
    keys_of(title).write(KEYS / "secret.key")


def roll_of(names: list[str], earlier: Roll) -> Roll:
    """A charter that makes just these the members. They need no token, so their voucher has expired."""
    admission = keys_of("admission")
    voucher = Voucher(issuer=signer_of(admission), token=signer_of(admission), expires=0.0, uses=1)
    sites = {name: keys_of(f"site {name}") for name in names}
    passes = {
        name: Pass(name=name, key=own.public, signer=signer_of(own), voucher=voucher)
        for name, own in sites.items()
    }
    made_at = max(time.time(), earlier.charter.made_at + 1 if earlier.charter else 0.0)
    members = frozenset(own.digest for own in passes.values())
    charter = Charter(issuer=signer_of(admission), made_at=made_at, members=members, void=())
    return Roll(charter=charter.signed(admission), passes=passes)


async def enrol(names: list[str]) -> None:
    """The release's sites become exactly these. Sites that joined by token stay."""
    from coordinator.daemon.config import open_store, read_config

    def change(enrolled: dict[str, bytes]) -> None:
        for name, key in list(enrolled.items()):
            if key == keys_of(f"site {name}").public:
                del enrolled[name]
        enrolled.update({name: keys_of(f"site {name}").public for name in names})

    config = read_config(COORDINATOR_SETTINGS)
    async with aclosing(open_store(config, COORDINATOR_SETTINGS.parent)) as store:
        await store.edit_enrolled(change)
        if config.privacy == "sealed":
            await store.edit_invitations(
                lambda known: replace(known, roll=roll_of(names, known.roll or Roll()))
            )


if len(SEED) < 32:
    sys.exit("error: the Secret's seed is too short; give it 32 or more random characters")
(KEYS / "admission.public").write_text(signer_of(keys_of("admission")).hex())
if sys.argv[1] == "coordinator":
    write_key("coordinator")
    asyncio.run(enrol(json.loads(sys.argv[2])))
else:
    write_key(f"site {os.environ['FOGWARD_ID']}")
    (KEYS / "coordinator.public").write_text(keys_of("coordinator").public.hex())
