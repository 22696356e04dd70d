"""What HAProxy says of itself, as one question and its parsed answer."""

import csv
import re
from dataclasses import dataclass
from typing import NamedTuple

from fognode.haproxy.names import FALLBACK

_VARIABLES = ("configuration", "started", "layout")
QUESTION = ";".join(
    [*(f"get var proc.{name}" for name in _VARIABLES), "show info", "show stat -1 6 -1 no-maint"]
)


class ServerStatus(NamedTuple):
    name: str
    ip: str
    up: bool
    present: int
    check: str  # HAProxy's code for how the last health check ended, such as L7OK
    check_status: str  # the HTTP status of its answer
    check_text: str

    @property
    def timed_out(self) -> bool:
        return self.check.endswith("TOUT")


class BackendStatus(NamedTuple):
    present: int
    total: int
    servers: list[ServerStatus]  # less the fallback, and empty slots


@dataclass(frozen=True)
class Status:
    variables: dict[str, str]
    pid: int
    connections: int
    backends: dict[str, BackendStatus]

    def backend(self, name: str) -> BackendStatus:
        return self.backends.get(name) or BackendStatus(0, 0, [])

    @property
    def is_current(self) -> bool:
        """Whether the configuration is one that this release can steer."""
        return all(name in self.variables for name in _VARIABLES)


def read_variables(answer: str) -> dict[str, str]:
    return dict(re.findall(r"^proc\.(\S+): type=\w+ value=<(.*)>", answer, re.MULTILINE))


def read_status(answer: str) -> Status:
    info = dict(re.findall(r"^(Pid|CurrConns): (\d+)", answer, re.MULTILINE))
    backends, servers = {}, list[ServerStatus]()
    for row in csv.DictReader(("pxname," + answer.partition("# pxname,")[2]).splitlines(), restval=""):
        if row["svname"] == "BACKEND":
            backends[row["pxname"]], servers = BackendStatus(int(row["scur"]), int(row["stot"]), servers), []
        elif row["svname"] != FALLBACK:
            ip, check = row["addr"].rpartition(":")[0].strip("[]"), row["check_status"].removeprefix("* ")
            up, text = not row["status"].startswith("DOWN"), row["last_chk"] or row["check_desc"]
            servers.append(
                ServerStatus(row["svname"], ip, up, int(row["scur"]), check, row["check_code"], text)
            )
    return Status(read_variables(answer), int(info.get("Pid", 0)), int(info.get("CurrConns", 0)), backends)
