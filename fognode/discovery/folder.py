"""What a joined site keeps on disk, so that it has its links and its trust with no coordinator.

Each method blocks, so a running daemon calls it in a thread.
"""

import contextlib
import ssl
from pathlib import Path

from fognode.discovery.certificates import Certificate, make_pem, read_pem
from fognode.discovery.members import MEMBERS_FORMAT, Members
from protocol.errors import InputError
from protocol.joining import Card
from protocol.runtime.files import write_atomically
from protocol.runtime.stored import Stored, read_stored, write_stored

FOUND_FORMAT = 1


class Found(Stored, frozen=True, kw_only=True):
    cards: dict[str, Card]  # of its neighbours
    chosen: tuple[str, ...]  # the rest have chosen this site


class Folder:
    """`discovery`, beside the node's state file."""

    def __init__(self, state_file: Path) -> None:
        self.path = state_file.absolute().with_name("discovery")
        self.certificate, self.trusted = self.path / "site.pem", self.path / "trusted.pem"
        self._next, self._found = self.path / "next.pem", self.path / "neighbours.json"
        self._members = self.path / "members.json"

    def open(self, unix_time: float) -> Found:
        """Make whatever is missing. The node and its proxy may both be doing so."""
        try:
            self.path.mkdir(mode=0o750, exist_ok=True)
            self._make(self.certificate, unix_time)
            found = read_stored(self._found, Found, FOUND_FORMAT, "the site then finds its neighbours again")
            found = found or Found(format=FOUND_FORMAT, cards={}, chosen=())
            if not self.trusted.exists():
                self._trust(found)
        except OSError as error:
            raise InputError(
                f"cannot keep certificates in {self.path}: {error.strerror}; "
                "point state_file at a folder that this user can write"
            ) from None
        return found

    def save(self, found: Found) -> None:
        write_stored(self._found, found)
        self._trust(found)

    def members(self, admission_key: str | None) -> Members | None:
        """None for a site that has no admission key."""
        if admission_key is None:
            return None
        stored = read_stored(self._members, Members, MEMBERS_FORMAT, "the site then checks them all again")
        return (stored or Members(format=MEMBERS_FORMAT, admission_key=admission_key)).under(admission_key)

    def save_members(self, members: Members) -> None:
        write_stored(self._members, members)

    def certificates(self, unix_time: float) -> list[Certificate]:
        """The one in use, and once that is ageing, the one that will follow it."""
        current = self._read(self.certificate)
        if not current.is_ageing(unix_time):
            return [current]
        self._make(self._next, unix_time)
        return [current, self._read(self._next)]

    def renew(self) -> None:
        self._next.replace(self.certificate)

    def _trust(self, found: Found) -> None:
        """Its own is among them, since HAProxy takes no empty file."""
        others = [der for _, card in sorted(found.cards.items()) for der in card.certificates]
        trusted = dict.fromkeys([self._read(self.certificate).der, *others])
        write_atomically(self.trusted, "".join(map(ssl.DER_cert_to_PEM_cert, trusted)))

    def _make(self, path: Path, unix_time: float) -> None:
        if not path.exists():
            with contextlib.suppress(FileExistsError):
                write_atomically(path, make_pem(unix_time), mode=0o600, replace=False)

    def _read(self, path: Path) -> Certificate:
        try:
            return read_pem(path.read_bytes())
        except ValueError:
            raise InputError(
                f"{path} is damaged; delete it and restart the node, which makes another"
            ) from None
