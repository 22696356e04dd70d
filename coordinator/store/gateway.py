"""A client of etcd's JSON gateway: ranges, transactions and leases, on the keys under one prefix."""

import base64
import ssl
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp
import msgspec

from coordinator.store.settings import EtcdSettings
from protocol.errors import FogwardError

Request = dict[str, Any]

TIMEOUT_SECONDS = 2.0  # for one member of the cluster; then the next is tried
MOST_OPERATIONS = 128  # in one transaction, as etcd has it by default


class Entry(NamedTuple):
    """A key's value, and the revision of the cluster at which it was last changed."""

    name: str
    value: bytes
    modified: int
    lease: int


class Outcome(NamedTuple):
    succeeded: bool
    revision: int
    found: list[list[Entry]]  # for each `get` among the operations that were run


class Gateway:
    """Names are relative to the prefix. Reads are linearizable, so none succeeds without a quorum."""

    def __init__(self, settings: EtcdSettings, folder: Path) -> None:
        self.tls = settings.tls(folder)
        self._urls, self._prefix = settings.urls, f"{settings.prefix.rstrip('/')}/".encode()
        self._session: aiohttp.ClientSession | None = None

    def get(self, name: str) -> Request:
        """The operation that reads one key; or if the name ends in a slash, every key under it."""
        return {"request_range": self._range(name)}

    def put(self, name: str, value: bytes, lease: int = 0) -> Request:
        return {"request_put": {"key": self._key(name), "value": _text(value), "lease": str(lease)}}

    def delete(self, name: str) -> Request:
        return {"request_delete_range": {"key": self._key(name)}}

    def delete_under(self, folder: str) -> Request:
        return {"request_delete_range": self._range(folder)}

    def unchanged(self, name: str, modified: int) -> Request:
        """The condition that a key was last changed at that revision; or with 0, that it is absent."""
        return {"key": self._key(name), "target": "MOD", "result": "EQUAL", "mod_revision": str(modified)}

    def held_by(self, name: str, lease: int) -> Request:
        """The condition that a key is on that lease."""
        return {"key": self._key(name), "target": "LEASE", "result": "EQUAL", "lease": str(lease)}

    async def read(self, *names: str, seconds: float = TIMEOUT_SECONDS) -> list[list[Entry]]:
        """What is under each name, all at one revision."""
        return (await self.transact([], [self.get(name) for name in names], seconds=seconds)).found

    async def transact(
        self,
        conditions: Sequence[Request],
        then: Sequence[Request],
        otherwise: Sequence[Request] = (),
        seconds: float = TIMEOUT_SECONDS,
    ) -> Outcome:
        """Run `then` if every condition holds. After an error it may have been run all the same."""
        request = {"compare": conditions, "success": then, "failure": otherwise}
        answer = await self._call("kv/txn", request, seconds)
        ranges = (each["response_range"] for each in answer.get("responses", ()) if "response_range" in each)
        found = [[self._entry(pair) for pair in each.get("kvs", ())] for each in ranges]
        return Outcome(answer.get("succeeded", False), int(answer["header"]["revision"]), found)

    async def grant(self, seconds: int) -> int:
        return int((await self._call("lease/grant", {"TTL": seconds}, TIMEOUT_SECONDS))["ID"])

    async def keep_alive(self, lease: int, seconds: float) -> None:
        await self._call("lease/keepalive", {"ID": str(lease)}, seconds)

    async def revoke(self, lease: int) -> None:
        await self._call("lease/revoke", {"ID": str(lease)}, TIMEOUT_SECONDS)

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()

    async def _call(self, path: str, request: Request, seconds: float) -> dict[str, Any]:
        """Ask each member in turn, beginning with the one that last answered."""
        faults = {}
        for url in self._urls.copy():
            try:
                answer = await self._post(f"{url}/v3/{path}", request, seconds)
            except (aiohttp.ClientError, OSError, ValueError) as error:
                faults[url] = _cause(error)
            else:
                self._urls.sort(key=url.__ne__)
                return answer
        raise FogwardError(
            f"cannot use etcd ({'; '.join(f'{url}: {fault}' for url, fault in sorted(faults.items()))})"
        )

    async def _post(self, url: str, request: Request, seconds: float) -> dict[str, Any]:
        if self._session is None:
            # With this header a member that has lost its quorum says so at once.
            self._session = aiohttp.ClientSession(headers={"Grpc-Metadata-Hasleader": "true"})
        async with self._session.post(
            url,
            data=msgspec.json.encode(request),
            ssl=self.tls,
            allow_redirects=False,
            timeout=aiohttp.ClientTimeout(total=seconds),
        ) as response:
            body = await response.read()
        try:
            answer = msgspec.json.decode(body, type=dict[str, Any])
        except msgspec.DecodeError:
            answer = {"error": f"status {response.status}, {body[:120].decode(errors='replace').strip()!r}"}
        answer = answer.get("result", answer)  # as a stream wraps it
        if "header" not in answer:
            error = answer.get("error", answer)
            raise ValueError(error.get("message", "not an etcd") if isinstance(error, dict) else error)
        return dict(answer)

    def _range(self, name: str) -> Request:
        end = {"range_end": self._key(f"{name[:-1]}0")} if name.endswith("/") else {}
        return {"key": self._key(name), **end}

    def _key(self, name: str) -> str:
        return _text(self._prefix + name.encode())

    def _entry(self, pair: dict[str, str]) -> Entry:
        name = base64.b64decode(pair["key"]).removeprefix(self._prefix).decode(errors="replace")
        numbers = (int(pair.get(field, 0)) for field in ("mod_revision", "lease"))
        return Entry(name, base64.b64decode(pair.get("value", "")), *numbers)


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        why = getattr(error.certificate_error, "verify_message", "")
        return f"its certificate is not trusted ({why}), so check ca in [store]"
    if isinstance(error, ssl.SSLError) or isinstance(error.__cause__, ssl.SSLError):
        return "the TLS handshake failed, so check certificate in [store], and that the port speaks TLS"
    if isinstance(error, aiohttp.ClientConnectorError):
        return "cannot connect"
    if isinstance(error, aiohttp.ClientError | OSError):
        return "it hung up: it is stopping, or wants https:// or another certificate"
    return str(error)
