"""Logging a lasting state once, and not at every look."""

import logging
from collections.abc import Hashable

from protocol.names import DEFAULT, about_service
from protocol.runtime.timer import now

log = logging.getLogger("fognode")

NEW_LINK_SECONDS = 10.0  # in which the other end may still be starting, or hearing of this one


class DedupLogger:
    def __init__(self, service: str = DEFAULT) -> None:
        self._service = service
        self._told: dict[Hashable, str] = {}
        self._due: dict[Hashable, float] = {}  # a fault is told once it is due

    def log(self, level: int, text: str) -> None:
        log.log(level, "%s", about_service(self._service, text))

    def tell(self, topic: Hashable, level: int, text: str) -> None:
        """Log `text`, unless it is the last thing that was said on `topic`."""
        if self._told.get(topic) != text:
            self._told[topic] = text
            self.log(level, text)

    def warn(self, topic: Hashable, text: str, of_link: bool) -> None:
        """Tell of a fault. That of a link which has yet to work is told only if it lasts."""
        if now() >= self._due.setdefault(topic, now() + NEW_LINK_SECONDS * of_link):
            self.tell(topic, logging.WARNING, text)

    def is_new(self, topic: Hashable) -> bool:
        return topic not in self._told

    def forget(self, topic: Hashable, farewell: str | None = None) -> None:
        """The state has ended. `farewell` is logged if it had been told."""
        self._due[topic] = now()
        if self._told.pop(topic, None) is not None and farewell is not None:
            self.log(logging.INFO, farewell)

    def drop(self, topic: Hashable) -> None:
        """What it was about has gone."""
        self._told.pop(topic, None)
        self._due.pop(topic, None)
