"""Following each request to its response: through a proxy, over a link with a fixed delay, to a server."""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from math import inf
from random import Random

import numpy as np

from fognode.model.demand import Demand
from fognode.model.kinds import Request
from fognode.model.measurements import Outcome, Sample, Tier
from fognode.routing.expression import Values
from fogward.experiments.simulation.events import Events
from fogward.experiments.simulation.observed import Observed, Tally
from fogward.experiments.simulation.paths import (
    Path,
    Proxy,
    deadline_of,
    draw_class,
)
from fogward.experiments.simulation.servers import LanguageModel, ServerKind, server_of
from fogward.experiments.simulation.workload import Detail, Workload
from fogward.scenario.model import Scenario

POLL_SECONDS = 0.001
RESENT_BYTES = 14_000  # a proxy cannot send a larger body twice


@dataclass(slots=True, eq=False)
class _Request:
    path: Path
    began: float
    work: float
    kind: Demand | None
    detail: Detail | None
    is_retry: bool = False
    was_held: bool = False
    queued: float = 0.0
    found: int = 0
    load_report: Values | None = None
    first_byte: float | None = None
    seen_here: Request | None = None  # by the proxy of its server
    sample: Sample | None = None  # that its sender's proxy has begun

    def time_left(self, now: float, way_back: float = 0.0) -> float:
        return self.began + deadline_of(self.kind) - now - way_back

    @property
    def may_be_resent(self) -> bool:
        return not (self.is_retry or self.was_held or (self.detail and self.detail.body_bytes > RESENT_BYTES))

    @property
    def is_poll(self) -> bool:
        return self.detail is not None and self.detail.is_poll


class Simulation:
    """One run. Anything else that is to happen during it can be put in `events` before `play`."""

    def __init__(self, scenario: Scenario, proxies: Sequence[Proxy], kind: ServerKind = "queue") -> None:
        sites, self.events = scenario.sites, Events()
        self.servers = [server_of(site, kind, self.events, self._finish) for site in sites]
        self._proxies = proxies
        self._user = [site.user_rtt_ms / 1000 for site in sites]
        self._cloud = [site.cloud_rtt_ms / 1000 for site in sites]
        self._responses, self._served = array("d"), [0] * len(sites)
        self._forwarded = 0
        (self._service,) = scenario.each_service()
        self._tallies: defaultdict[str, Tally] = defaultdict(Tally)
        self._refusals_ms, self._first_tokens = 0.0, list[float]()
        self._has_deadlines = any(own.deadline_ms for each in self._service.demands for own in each)
        self._uplink_free_at = [0.0] * len(sites)
        for server in self.servers:
            if isinstance(server, LanguageModel):
                server.started = self._start

    def play(self, workload: Workload) -> Observed:
        events, proxies, self._workload = self.events, self._proxies, workload
        demands, random = self._service.demands, Random(len(workload.time))
        for (now, site, work), detail in zip(
            workload.requests(), chain(workload.details, repeat(None)), strict=False
        ):
            events.run_until(now)
            proxy = proxies[site]
            proxy.arrivals += 1
            kind = draw_class(demands[site], random)
            request = _Request(proxy.local, now, work, kind, detail)
            self._describe(request, proxy, now)
            self._send(request, proxy.choose(now, kind), now)
        events.run_until(inf)
        load = np.array(self._served) / (workload.end - workload.warm_up)
        to_cloud = len(self._responses) - sum(self._served)
        classes = {(self._service.name, name): tally for name, tally in self._tallies.items()}
        response_ms = 1000 * np.array(self._responses)
        return Observed(
            response_ms, load, self._forwarded, to_cloud, 0, classes, self._refusals_ms, self._first_tokens
        )

    def _describe(self, request: _Request, proxy: Proxy, now: float, way_back: float = 0.0) -> None:
        if request.detail is not None:
            proxy.describe(request.detail)
        if self._has_deadlines:
            proxy.hurry(request.time_left(now, way_back))

    def _send(self, request: _Request, path: Path | None, now: float) -> None:
        if path is None:
            self._to_cloud(request, now)
            return
        request.path = path
        if path.source == path.target:
            self._arrive(request, now)
        else:
            path.open, path.sent = path.open + 1, path.sent + 1
            self.events.at(now + self._leave(request, path, now) + path.rtt / 2, self._arrive, request)

    def _leave(self, request: _Request, path: Path | None, now: float) -> float:
        """The seconds until its body has left its site."""
        site, detail = request.path.source, request.detail
        if detail is None:
            return 0.0
        proxy, free_at = self._proxies[site], self._uplink_free_at
        if proxy.report is not None:
            to, seen = proxy.name_of(path) if path else Tier.CLOUD, proxy.note(detail, path)
            request.sample = Sample(to, Outcome.SERVED, None, request=seen, departure=proxy.departure(now))
        free_at[site] = max(free_at[site], now) + detail.body_bytes / self._workload.uplink
        return free_at[site] - now

    def _come_back(self, request: _Request, now: float) -> None:
        """It has been turned away."""
        tried = request.path
        tried.open -= tried.source != tried.target
        if not request.may_be_resent:
            self._refuse(request, now)
            return
        request.is_retry = True
        self._describe(request, self._proxies[tried.source], now)
        self._send(request, self._proxies[tried.source].retry(now, request.kind, tried), now)

    def _arrive(self, request: _Request, now: float) -> None:
        path = request.path
        proxy = self._proxies[path.target]
        if path is not proxy.local and self._has_deadlines:
            self._describe(request, proxy, now, path.rtt / 2)
        if path is not proxy.local and not proxy.admit(now, request.may_be_resent, request.kind):
            self.events.at(now + path.rtt / 2, self._come_back, request)
        elif self._has_deadlines and proxy.holds(request.kind):
            proxy.waiting.append(request)
            self._let_in(proxy, now)
        else:
            self._serve(request, now)

    def _let_in(self, proxy: Proxy, now: float) -> None:
        while proxy.waiting and proxy.let_in < proxy.room:
            request = proxy.waiting.popleft()
            request.was_held = True
            self._describe(request, proxy, now, request.path.rtt / 2)
            if proxy.is_still_in_time(now):
                proxy.let_in += 1
                self._serve(request, now)
            else:
                self.events.at(now + request.path.rtt / 2, self._come_back, request)

    def _refuse(self, request: _Request, now: float) -> None:
        if request.kind is not None and self._is_measured(request):
            tally = self._tallies[request.kind.name]
            tally.refused += 1
            tally.with_deadline += request.kind.deadline_ms is not None
            self._refusals_ms += request.kind.refusal_ms

    def _serve(self, request: _Request, now: float) -> None:
        proxy = self._proxies[request.path.target]
        local = proxy.local
        request.queued, request.found = now, local.open
        local.open, local.sent = local.open + 1, local.sent + 1
        server, detail = self.servers[request.path.target], request.detail
        request.seen_here = detail and proxy.note(detail, local)
        if request.is_poll:
            self.events.at(now + POLL_SECONDS, self._finish, request)
        elif isinstance(server, LanguageModel) and detail is not None:
            server.ask(request, request.work, detail, now)
        else:
            server.take(request, request.work, now)

    def _start(self, request: _Request, now: float) -> None:
        request.first_byte = now - request.queued
        if self._is_measured(request):
            seconds = now + request.path.rtt / 2 - request.began + self._user[request.path.source]
            self._first_tokens.append(1000 * seconds)

    def _is_measured(self, request: _Request) -> bool:
        return request.began >= self._workload.warm_up and not request.is_poll

    def _finish(self, request: _Request, now: float) -> None:
        path = request.path
        proxy = self._proxies[path.target]
        proxy.local.open -= 1
        if proxy.report is not None:
            sample = Sample(Tier.LOCAL, Outcome.SERVED, now - request.queued, request.found, proxy.local.open)
            if self._has_deadlines:
                sample = sample._replace(time_left=request.time_left(request.queued, path.rtt / 2))
            if request.detail is not None:
                sender = None if path is proxy.local else ""
                sample = sample._replace(
                    sender=sender, request=request.seen_here, first_byte=request.first_byte, is_streamed=True
                )
            proxy.report(sample, now)
        if request.was_held:
            proxy.let_in -= 1
            self._let_in(proxy, now)
        if path is not proxy.local:
            request.load_report = proxy.load_report(now)
            self.events.at(now + path.rtt / 2, self._return, request)
        if self._is_measured(request):
            self._responses.append(now + path.rtt / 2 - request.began + self._user[path.source])
            self._served[path.target] += 1
            self._forwarded += path is not proxy.local
            if request.kind is not None:
                tally = self._tallies[request.kind.name]
                tally.local += path is proxy.local
                tally.forwarded += path is not proxy.local
                answered = now if request.first_byte is None else request.queued + request.first_byte
                self._note_answer(request, tally, answered + path.rtt / 2)

    def _note_answer(self, request: _Request, tally: Tally, answered: float) -> None:
        tally.total_ms += 1000 * self._responses[-1]
        if (left := request.time_left(answered)) < inf:
            tally.with_deadline += 1
            tally.in_time += left >= 0

    def _return(self, request: _Request, now: float) -> None:
        request.path.open -= 1
        if request.load_report is not None:
            self._proxies[request.path.source].hear(request.path, request.load_report)
        if request.sample is not None and (report := self._proxies[request.path.source].report):
            link_seconds = request.queued - request.began + request.path.rtt / 2
            report(request.sample._replace(seconds=now - request.began, link_seconds=link_seconds), now)

    def _to_cloud(self, request: _Request, now: float) -> None:
        """The cloud has no queue, so the response time is known at once."""
        site, kind, began = request.path.source, request.kind, request.began
        seconds, report = self._cloud[site], self._proxies[site].report
        if kind is not None and (not kind.cloud or self._proxies[site].has_refused):
            self._refuse(request, now)
            return
        if kind is not None and kind.cloud_rtt_ms is not None:
            seconds = kind.cloud_rtt_ms / 1000
        self._proxies[site].to_cloud += 1
        seconds += self._leave(request, None, now) + (request.work - 1) * min(
            self._workload.cloud_work, seconds
        )
        if report is not None:
            sample = request.sample or Sample(Tier.CLOUD, Outcome.SERVED, None)
            sample = sample._replace(seconds=seconds, time_left=request.time_left(now))
            self.events.at(now + seconds, report, sample)
        if self._is_measured(request):
            self._responses.append(now + seconds - began + self._user[site])
            if kind is not None:
                self._tallies[kind.name].cloud += 1
                self._note_answer(request, self._tallies[kind.name], now + seconds)
