"""Reading the exact counts of users' requests from HAProxy's workers."""

import re
from collections import Counter

from fognode.config.proxy import StaticConfig
from fognode.haproxy.names import cause_in, key_of
from fognode.haproxy.render.counters import TABLE_NAME
from fognode.haproxy.render.servers import by_backend
from fognode.haproxy.runtime.status import read_variables
from fognode.model.measurements import Answer, Destination, Label

QUESTIONS = ("get var proc.started", f"show table {TABLE_NAME}")


class Counters:
    """Turns the tables of all workers, old and new, into the requests that have ended since `take`."""

    def __init__(self, since_us: int) -> None:
        self._since_us = since_us
        self._labels: dict[str, Label] = {}
        self._destinations: dict[str, Destination | None] = {}
        self._seen: dict[str, dict[Answer, int]] = {}  # by the time at which each worker started
        self._new = Counter[Answer]()

    def add_names(self, static: StaticConfig) -> None:
        """Earlier names are kept, since an old worker goes on using them."""
        self._labels |= {key_of(label): label for label in static.labels}
        self._destinations |= by_backend(static)

    def read(self, answer: str) -> None:
        """Take one worker's answer to QUESTIONS. What it counted before this daemon's time is left out."""
        started = read_variables(answer).get("started")
        if started is None or f"# table: {TABLE_NAME}," not in answer:
            return
        totals = {
            Answer(self._labels[label], self._destinations[backend], int(digit), cause_in(backend)): int(n)
            for label, backend, counters in re.findall(r"key=(\w+)/(\w+) (.*)", answer)
            if label in self._labels and backend in self._destinations
            for digit, n in re.findall(r"gpc(\d)=([1-9]\d*)", counters)
        }
        before = self._seen.get(started, {} if self._seen or int(started) >= self._since_us else totals)
        self._new += {key: (total - before.get(key, 0)) % 2**32 for key, total in totals.items()}
        self._seen[started] = before | totals

    def take(self) -> Counter[Answer]:
        new, self._new = self._new, Counter()
        return new
