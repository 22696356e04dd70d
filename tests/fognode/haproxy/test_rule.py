"""The routing rule in real HAProxy, against the same rule in Python, on seeded random states."""

import asyncio
import math
import random
import re
import time
from collections import Counter
from dataclasses import replace
from functools import reduce
from operator import and_

import pytest
from msgspec import structs
from msgspec.structs import astuple

from fognode.config.matching import Match
from fognode.haproxy.names import DEADLINE_HEADER, HOP_HEADER, LOAD_REPORT_HEADER, REFUSED_HEADER
from fognode.haproxy.render import routing
from fognode.haproxy.render.bindings import binding
from fognode.haproxy.render.language import section
from fognode.haproxy.render.script import Script, fetch
from fognode.haproxy.render.servers import slots_of
from fognode.haproxy.runtime.driver import HAProxy
from fognode.haproxy.runtime.status import read_variables
from fognode.health.half_open import HalfOpen
from fognode.model.capacity import Capacity, Curve, Margin
from fognode.model.demand import Demand
from fognode.model.kinds import ANY_KIND, Kind, Mix, Request, Work
from fognode.model.measurements import Tier
from fognode.routing import inputs, policy
from fognode.routing.expression import Number, Scope, compiled, constant, when
from fognode.routing.proxy import Proxy
from fognode.routing.runtime_config import Cap, ClassLimits, Link, Room, RuntimeConfig
from protocol.names import digest
from tests.fognode.haproxy.bench import OPEN, Site, until

NEIGHBOURS = ["docks", "park", "quay"]
# Times are in minutes and hours, so that those which pass during a test change nothing.
BURST = 20_000
# Paths and bodies as they are sent, with the path and the model of their kind.
REQUESTS = [
    ("/items/7", b"", "/items/*", ""),
    ("/items/new", b"x" * 9000, "/items/new", ""),
    ("/v1/embeddings", b'{"input": "a \\"model\\": \\"b\\"", "model": "small"}', "/v1/embeddings", "small"),
    ("/v1/embeddings", b'{"model": "small", "stream" : true}', "/v1/embeddings", "small"),
    ("/", b"x" * 500, "/", ""),
]
KEPT = "paid", "tried", "bytes_sent", "doubts", "owed.client", "owed.in_flight"
KINDS = [Kind(method, *own[2:]) for method in ("GET", "POST") for own in (*REQUESTS, ("", "", "/hold", ""))]


class Twins:
    """One site's HAProxy and its Python double, which are put in the same states and asked the same."""

    def __init__(self, draw, site, services, classes):
        self.draw, self.site, self.services, self.classes = draw, site, services, classes
        self.model, self.seen, self.number = Proxy(OPEN, NEIGHBOURS, classes), Counter(), 0
        self.backend = site.ns.backend

    @classmethod
    async def start(cls, bench, draw, has_classes, has_cloud):
        services = {name: await bench.service(name) for name in NEIGHBOURS}
        addresses = {name: str(own.address) for name, own in services.items()}
        site = await bench.wire("centre", addresses, **({} if has_cloud else {"cloud": None}))
        services |= {Tier.LOCAL: site.service} | ({Tier.CLOUD: bench.cloud} if has_cloud else {})
        classes = [
            Demand(name="near", arrival_rate=0, max_rtt_ms=1.5e6, cloud=has_cloud),
            Demand(name="edge", arrival_rate=0, max_rtt_ms=2.5e6, cloud=False),
            Demand(name="private", arrival_rate=0, neighbours=False, cloud=False),
        ] * has_classes + [Demand(arrival_rate=0, cloud=has_cloud)]
        matches = [*(Match(header="x-class", value=own.name) for own in classes[:-1]), Match()]
        service = replace(site.ns.service, classes=tuple(zip(matches, classes, strict=True)))
        site = Site(bench, replace(site.static, services=(service,)), site.service)
        site.driver.prepare(OPEN)
        await site.launch()
        await site.follow(OPEN)
        twins = cls(draw, site, services, classes)
        twins.client = (await site.sample_of(site.call())).client
        await twins.to_servers("disable health {}", *services)  # checks come by the clock
        await until(twins.no_check_is_running)
        return twins

    async def no_check_is_running(self):
        return ",* " not in await self.site.ask("show stat -1 4 -1")

    async def to_servers(self, command, *destinations):
        for to in destinations:
            [slot] = slots_of(self.site.ns, to)
            assert not await self.site.ask(command.format(f"{self.backend(to)}/{slot.name}"))

    def curve(self):
        draw = self.draw
        return Curve(draw.uniform(0, 5e3), draw.uniform(0, 2e3), draw.uniform(0, 4))

    def margin(self):
        return Margin(*(self.draw.uniform(least, least + 1) for least in (0.3, 0.5, 1, 1)))

    def hurry(self, client, may=True):
        """The headers of a request that may have a deadline."""
        ms = round(10 ** self.draw.uniform(5, 7)) if may and self.draw.random() < 0.4 else None
        self.model.hurry(math.inf if ms is None else ms / 1000)
        self.model.site["client"] = client
        return {} if ms is None else {DEADLINE_HEADER: str(ms)}

    async def count_client(self):
        table = await self.site.ask(f"show table {self.site.ns.clients}")
        counts = dict(re.findall(r"key=(\d+) .*conn_cur=(\d+)", table))
        self.model.site["client_in_flight"] = int(counts.get(str(self.model.site["client"]), 0))

    def mix(self):
        draw = self.draw
        listed = [kind for kind in (*KINDS, *(own.family for own in KINDS), ANY_KIND) if draw.random() < 0.3]
        works = {
            kind.key: Work(
                *(draw.uniform(0, 3), draw.choice([0, draw.uniform(0, 1e-4)]), draw.random() < 0.2, 0),
                *((draw.choice([1, draw.uniform(0.5, 2)]), draw.uniform(0.5, 2)) for _ in range(2)),
            )
            for kind in listed
        }
        return Mix(works, draw.uniform(1, 2)) if draw.random() < 0.7 else Mix()

    def random_config(self):
        draw, chance = self.draw, lambda share: self.draw.random() < share
        self.number += chance(0.7)
        capacity = Capacity(seconds=draw.uniform(0, 3e3), workers=draw.randint(1, 4), margin=self.margin())
        config = RuntimeConfig(
            cost=None if chance(0.1) else self.curve(),
            capacity=capacity,
            cap=Cap(1 / (BURST / 10), BURST, draw.choice([0.5, 16])) if chance(0.4) else None,
            cloud=draw.uniform(2e3, 2e4),
            cloud_time=draw.uniform(0, 2e3),
            room=Room(1000, draw.randrange(3)) if chance(0.2) else None,
            cloud_margin=self.margin(),
            cloud_work=draw.uniform(0, 1e3),
            cloud_byte_seconds=draw.uniform(0, 1e-3),
            mix=self.mix(),
            caution=draw.uniform(0, 500),
            shunned={(to, kind.key): chance(0.5) for to in self.services for kind in KINDS if chance(0.03)},
            links={
                name: Link(
                    *(draw.uniform(0, most) for most in (3e3, 2, 500)),
                    capacity,
                    self.mix(),
                    draw.uniform(0.5, 2),
                    draw.uniform(0, 1e-3),
                )
                for name in NEIGHBOURS
                if chance(0.9)
            },
            classes={
                own.name: ClassLimits(draw.uniform(2e3, 5e4), draw.uniform(0, 2e3), draw.uniform(0.2, 4))
                for own in self.classes
                if chance(0.7)
            },
            ejected=frozenset(to for to in self.services if chance(0.2)),
            half_open=HalfOpen(self.number, draw.choice([*self.services]), chance(0.8), chance(0.5))
            if chance(0.3)
            else None,
            observing=chance(0.03),
            drained=chance(0.05),
        )
        if chance(0.6):
            return config
        links = {name: Link(*astuple(own)[:4]) for name, own in config.links.items()}
        alike = Mix({kind.key: Work() for kind in KINDS if chance(0.7)})
        return structs.replace(config, mix=alike, links=links, shunned={}, cloud_byte_seconds=0)

    async def shuffle(self):
        draw, model, has_node = self.draw, self.model, self.draw.random() < 0.9
        self.config = self.random_config()
        await HAProxy(self.site.static, lease_seconds=1000 if has_node else -1000).enforce(self.config)
        model.configure(self.config)
        model.site["expires"] *= has_node
        backlog = BURST * (draw.choice([draw.randrange(1000), draw.randrange(5000)]) + 0.5) / 1000
        model.site["paid"] = int((time.time() + backlog) * 1e9)
        model.site["doubted_at"] = draw.choice([0, *[time.time_ns()] * 5])
        lately = draw.choice([0, 0, time.time_ns()])
        model.site |= {"refused_at": lately, "owed.seen_at": lately, "owed.in_flight": draw.randrange(2)}
        model.site |= {
            "owed.client": draw.choice([1, self.client]),
            "doubts": draw.randrange(8),
            "last_trial_at": 0,
        }
        moments = {
            name: model.site[name] for name in ("refused_at", "owed.seen_at", "last_trial_at", "doubted_at")
        }
        for name in NEIGHBOURS:
            model.at[name] |= self.random_report() | {"open": int(draw.random() < 0.9)}
            model.at[name]["others"] = draw.randrange(3000)
        setting = (
            f"set var proc.{name} int({value})" for name, value in (self.variables() | moments).items()
        )
        assert not await self.site.ask(";".join(["experimental-mode on", *setting]))
        for to in self.services:
            model.at[to]["up"] = draw.random() < 0.9
            await self.to_servers("set server {} health " + ("up" if model.at[to]["up"] else "down"), to)

    def random_report(self):
        base, step, free = (
            round(unit * each) for unit, each in zip((1e9, 1e9, 1e3), astuple(self.curve()), strict=True)
        )
        return {
            "base": base,
            "step": step,
            "free": free,
            "pressure": self.draw.choice([0, 0, self.draw.randrange(4000)]),
        }

    def variables(self):
        links = {
            f"{self.backend(to)}.{name}": self.model.at[to][name]
            for to in NEIGHBOURS
            for name in inputs.variables_of(Scope.DESTINATION)
        }
        return links | {name: self.model.site[name] for name in KEPT}

    async def assert_same_state(self):
        async def counts_agree():
            stat = [row.split(",") for row in (await self.site.ask("show stat -1 2 -1")).splitlines()]
            real = {row[0]: int(row[4]) for row in stat[1:]}
            return all(
                real[self.backend(to)] + real.get(self.backend(to) + ".repeatable", 0)
                == self.model.at[to]["in_flight"]
                for to in self.services
            )

        await until(counts_agree)
        expected = self.variables()
        real = read_variables(await self.site.ask(";".join(f"get var proc.{name}" for name in expected)))
        real = {name: int(value) for name, value in real.items()}
        assert real.pop("paid") == pytest.approx(expected.pop("paid"), abs=BURST / 2000 * 1e9)
        assert {*real.items()} ^ {*expected.items()} == set()

    async def user(self):
        draw, model, kind, log = (
            self.draw,
            self.model,
            self.draw.choice(self.classes).name,
            self.site.bench.log,
        )
        method, is_held = draw.choice(["GET", "POST"]), draw.random() < 0.3
        url, body, *rest = ("/hold", b"", "/hold", "") if is_held else draw.choice(REQUESTS)
        model.describe(Request(Kind(method, *rest), len(body), None, b"true" in body))
        headers = {"X-Class": kind} | self.hurry(self.client)
        await self.count_client()
        offers = {to: model.weigh(time.time(), kind, to) for to in self.services}
        tried = model.site["tried"]
        path = [model.place(time.time(), kind)]
        self.seen["trial"] += policy.TRIAL <= model.site["chosen_cost"] < inputs.NEVER
        cause = None if path[0] else str(model.cause(time.time(), kind))
        self.seen["half-open"] += model.site["tried"] != tried
        report, can_fail = (
            self.random_report() | {"present": draw.randrange(9)},
            isinstance(path[0], str) or method == "GET",
        )
        if (
            path[0] is not None
            and can_fail
            and not is_held
            and not self.config.observing
            and draw.random() < 0.5
        ):
            if isinstance(path[0], str):
                self.services[path[0]].status = 425
            else:
                self.services[path[0]].hangs_up = True
            path.append(model.retry(time.time(), kind, path[0]))
        to, before, options = path[-1], len(log), {"headers": headers, "data": body or None}
        if is_held and to is not None:
            await self.site.hold(method, **options)
            model.at[to]["in_flight"] += 1
        else:
            if isinstance(to, str):
                fields = "/".join(str(report.get(name, 0)) for name in policy.LOAD_REPORT)
                self.services[to].reply_headers = {LOAD_REPORT_HEADER: fields}
                model.at[to]["in_flight"] += 1  # HAProxy still counts the request that brings the report
                model.hear(to, {inputs.REPORTED[name].name: value for name, value in report.items()})
                model.at[to]["in_flight"] -= 1
            assert (await self.site.call(url, method, **options) == 503) == (to is None)
            assert cause in (None, self.site.headers.get(REFUSED_HEADER))
        if len(path) > 1:  # a refused GET passes the second try twice, and its first still counts as there
            names = "doubts", "doubted_at", "refused_at", "owed.client", "owed.in_flight", "owed.seen_at"
            kept = read_variables(await self.site.ask(";".join(f"get var proc.{name}" for name in names)))
            model.site |= {name: int(value) for name, value in kept.items()}
        assert [name for name, _ in log[before:]] == [self.services[each].name for each in path if each]
        told = self.services[path[0]].headers if path[0] else {}
        for each, weighed in offers.items() if "X-Offers" in told else ():
            assert tuple(int(word) / 10**9 for word in told[f"X-{self.backend(each)}"].split("/")) == weighed
        self.seen.update([cause, to, f"try {len(path)}", *["ejected"] * (to in self.config.ejected)])
        self.seen[told.get("X-Offers")] += "X-Offers" in told
        self.seen["fast path"] += path[0] is Tier.LOCAL and "X-Offers" not in told
        for service in self.services.values():
            service.status, service.hangs_up, service.reply_headers = 200, False, {}

    async def neighbour(self):
        model, onlooker = self.model, Proxy(OPEN, ["centre"], self.classes)
        onlooker.check("centre", model, time.time())
        url = f"http://{self.site.static.peer_listen}/.fogward/health"
        async with self.site.bench.session.get(url) as response:
            assert response.ok == onlooker.at["centre"]["open"]
            real = dict(
                zip(policy.LOAD_REPORT, response.headers[LOAD_REPORT_HEADER].split("/"), strict=False)
            )
        assert {fact.name: int(real[name]) for name, fact in inputs.REPORTED.items()} == model.load_report(
            time.time()
        )
        may_turn_away = self.draw.random() < 0.8 or not model.at[Tier.LOCAL]["up"]
        hop = {HOP_HEADER: f"{digest('docks')}/1/{may_turn_away:d}/0/link"}
        hop |= self.hurry(0, may_turn_away)
        model.describe(Request(Kind("GET", "/")))
        await self.count_client()
        is_served = model.admit(time.time(), may_turn_away, "default")
        assert await self.site.call(as_neighbour=True, headers=hop) == ("centre" if is_served else 425)
        self.seen["admitted" if is_served else "turned away"] += 1

    def release(self):
        to = self.draw.choice([*self.services])
        self.services[to].release.set()
        self.services[to].release, self.model.at[to]["in_flight"] = asyncio.Event(), 0


@pytest.fixture
def offers_are_shown(monkeypatch):
    """Every offer's time and cost go to the service in headers, so that more than the winner is compared."""
    place = routing.place

    def showing(ns, size=routing.WHOLE, *, again=False):
        placed, script = (
            place(ns, size, again=again),
            Script(binding(ns, Tier.LOCAL)),
        )
        offers = {Tier.LOCAL: policy.SERVER, Tier.CLOUD: policy.CLOUD} | dict.fromkeys(
            NEIGHBOURS, policy.NEIGHBOUR
        )
        for to, offer in offers.items():
            if not again and (to is not Tier.CLOUD or ns.service.cloud):
                script.turn_to(binding(ns, to, size.known))
                values = f"%[{script.value(offer.time)}]/%[{script.value(offer.cost)}]"
                script.do(f"http-request set-header X-{ns.backend(to)} {values}")
                script.do(f"http-request set-header X-Offers {size.name}")
        placed.lines[:0] = script.lines
        return placed

    monkeypatch.setattr(routing, "place", showing)


@pytest.mark.parametrize(
    ("seed", "has_classes", "has_cloud"),
    [(1, True, True), (2, False, True), (3, True, False), (4, False, False)],
)
async def test_haproxy_and_python_agree(bench, offers_are_shown, seed, has_classes, has_cloud):
    twins = await Twins.start(bench, random.Random(seed), has_classes, has_cloud)
    for turn in range(250):
        await twins.shuffle()
        for step in twins.draw.choices([twins.user, twins.neighbour], [3, 1], k=2):
            await step()
            await twins.assert_same_state()
        if turn % 2:
            twins.release()
            await twins.assert_same_state()
    wanted = {*twins.services, "try 2", "half-open", "ejected", "fast path", "admitted", "turned away"}
    wanted |= {"ordinary", "unhurried", "whole", "trial", "deadline"}
    assert wanted | ({None} if has_classes or not has_cloud else set()) <= set(+twins.seen)


def random_number(draw, depth):
    if depth == 0:
        leaves = [Number("fact", name=name, scope=scope) for name, scope in LEAVES.items()]
        return draw.choice([*leaves, constant(draw.randrange(9))])
    a, b = (random_number(draw, draw.randrange(depth)) for _ in range(2))
    return draw.choice(
        [a + b, a - b, a * b, a // (b + 1), a.at_most(b), when(random_condition(draw, depth - 1), a, b)]
    )


def random_condition(draw, depth):
    a, b = (random_number(draw, min(depth, 1)) for _ in range(2))
    simple = draw.choice([a < b, a > b, a.equals(b)])
    if depth == 0:
        return simple
    other = random_condition(draw, depth - 1)
    return draw.choice([simple & other, simple | other, ~other])


LEAVES = {"a": Scope.SITE, "b": Scope.SITE, "c": Scope.DESTINATION, "d": Scope.DESTINATION}


async def test_any_expression_means_the_same_in_both(bench):
    draw, site = random.Random(5), await bench.wire("centre")
    numbers, lines = [random_number(draw, 3) for _ in range(150)], []
    a, b = (Number("fact", name=name) for name in "ab")
    numbers.append(when(reduce(and_, [*[a + k > k for k in range(40)], b < 7]), 1, 2))  # too long for a line
    for place, number in enumerate(numbers):
        script = Script(lambda given: fetch(f"urlp_val({given.name})", given.scope))
        script.do(f"http-request return status 200 hdr X %[{script.value(number)}] if {{ path /{place} }}")
        lines += script.lines
    site.static.directory.mkdir()
    (site.static.directory / "haproxy.cfg").write_text(
        section("global", ["maxconn 100"])
        + section("frontend sums", ["mode http", "timeout client 1m", f"bind {site.static.listen}", *lines])
    )
    await site.launch()

    async def real(place, values):
        async with bench.session.get(f"http://{site.static.listen}/{place}", params=values) as response:
            return response.headers["X"]

    await until(lambda: real(0, dict.fromkeys(LEAVES, 1)))
    for place, number in [*enumerate(numbers)] * 3:
        values = {name: draw.randrange(9) for name in LEAVES}
        assert int(await real(place, values)) == compiled(number)(values, {}, [values])[0], number
