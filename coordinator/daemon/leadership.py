"""A coordinator's life as a replica: it stands by, leads when the store lets it, and steps down."""

import asyncio
import logging
import time
from collections import Counter
from contextlib import AsyncExitStack

from coordinator.control.effects import Event
from coordinator.control.machine import CoordinatorMachine
from coordinator.control.services import Services
from coordinator.daemon.config import CoordinatorConfig
from coordinator.daemon.reception import Reception
from coordinator.daemon.shell import CoordinatorShell, Report
from coordinator.solver.termination import Progress
from coordinator.status.energy import NetworkAccount
from coordinator.status.views import Views
from coordinator.store.interface import Deposed, Enrolled, Replica, Store
from coordinator.store.state import State
from protocol.energy.keeper import Keeper
from protocol.errors import FogwardError
from protocol.keys import KeyPair
from protocol.names import DEFAULT
from protocol.runtime.tasks import run_in_background
from protocol.runtime.timer import now
from protocol.runtime.writer import Writer
from protocol.sums import Summed
from protocol.transcript import TranscriptWriter

log = logging.getLogger("coordinator")

POLL_SECONDS = 0.5  # between looks at the enrolled nodes, and between a leader's renewals
CAMPAIGN_SECONDS = 0.25

_WITHOUT_STORE = "no new plan is published until that is mended, and sites go on serving"


class Leadership:
    """Each term as leader has a machine and a socket of its own. A standby does not listen for nodes."""

    def __init__(
        self, store: Store, config: CoordinatorConfig, keys: KeyPair, endpoint: str, replica: Replica
    ) -> None:
        self.traffic: Counter[str] = Counter()
        self.transcript: TranscriptWriter | None = None
        self._store, self._config = store, config
        self._keys, self._endpoint, self._replica = keys, endpoint, replica
        self._enrolled: Enrolled = {}
        self._knows_enrolled = asyncio.Event()
        self._shell: CoordinatorShell | None = None
        self._writer: Writer[State] | None = None
        self._reception: Reception | None = None
        self._troubles: dict[str, str] = {}  # by what was being done
        self._logged: set[str] = set()  # since the store was last in order
        self.views = Views(self._machine(None), store.kind, lambda: self.trouble)

    @property
    def trouble(self) -> str | None:
        """What is wrong with the store, if anything."""
        return (self._writer and self._writer.trouble) or next(iter(self._troubles.values()), None)

    def reconfigure(self, config: CoordinatorConfig) -> None:
        self._config = config
        if self._reception is not None:
            self._reception.trust(config.admission_key)
        if self._shell is not None:
            self._shell.services.reconfigure(config.options, config.timing, now())
            self._shell.act()

    def enrol(self, enrolled: Enrolled) -> None:
        if enrolled != self._enrolled:
            log.info("%d nodes are now enrolled", len(enrolled))
            self._enrolled = enrolled
            if self._shell is not None:
                self._shell.enrol(enrolled)
            else:
                self.views.machine.enrol(enrolled, now())
        self._knows_enrolled.set()

    async def follow_enrolment(self) -> None:
        while True:
            try:
                enrolled = await self._store.poll_enrolled()
            except FogwardError as error:
                self._note_trouble("enrolment", f"the enrolled nodes stay as they were: {error}")
            else:
                self._note_trouble("enrolment", None)
                if enrolled is not None:
                    self.enrol(enrolled)
            await asyncio.sleep(POLL_SECONDS)

    async def serve(self) -> None:
        await self._knows_enrolled.wait()
        while True:
            state, elected_at = await self._stand_by()
            async with AsyncExitStack() as term:
                services = self._take_office(state, term)
                why = await self._stay_in_office(services, elected_at)
            log.warning("no longer the leader: %s", why)

    async def close_account(self) -> None:
        self.views.count_energy()
        if self.views.account is not None:
            await self.views.account.keeper.close()

    async def _stand_by(self) -> tuple[State, float]:
        """Wait to be elected. Gives the state, and a time at which no successor had started."""
        while True:
            asked_at, leader = now(), None
            try:
                outcome = await self._store.campaign(self._replica)
            except FogwardError as error:
                self._note_trouble("election", f"{error}; {_WITHOUT_STORE}")
            else:
                self._note_trouble("election", None)
                if isinstance(outcome, State):
                    return outcome, asked_at
                leader = outcome
            self._note_leader(leader)
            await asyncio.sleep(CAMPAIGN_SECONDS)

    def _note_leader(self, leader: Replica | None) -> None:
        if leader is not None and leader != self.views.leader:
            log.info("standing by: the leader is on %s, with its API at http://%s", leader.host, leader.http)
            if leader.public_key != self._replica.public_key:
                log.error("the leader has another key, so nodes would refuse this standby; copy its key file")
        self.views.leader = leader

    def _take_office(self, state: State, term: AsyncExitStack) -> Services:
        machine = self._machine(state)
        self.views.begin_term(machine, self._replica)
        self._reception = reception = Reception(
            self._store, self._config.privacy, self._keys.public, self.enrol
        )
        reception.trust(self._config.admission_key)
        self._shell = shell = CoordinatorShell(
            machine, self._endpoint, self._keys, self._enrolled, self._report, self.transcript, reception
        )
        shell.traffic, self.views.services = self.traffic, shell.services.machines
        self._writer = Writer(self._store.save, shell.stored, _WITHOUT_STORE)
        for leave in (self._leave_office, shell.close, reception.close, self._writer.close):
            term.callback(leave)
        config = self._config
        self.views.account = NetworkAccount(Keeper(self._store.energy))
        run_in_background(term, self.views.account.keeper.run())
        log.info(
            "listening on %s for %d enrolled nodes, at %s privacy, as the leader of epoch %d",
            *(config.listen, len(self._enrolled), config.privacy, state.epoch),
        )
        return shell.services

    def _leave_office(self) -> None:
        self._shell = self._writer = self._reception = None
        self.views.end_term(self._machine(None))

    async def _stay_in_office(self, services: Services, confirmed_at: float) -> str:
        """Renew the lead until it is lost, and say how."""
        if not (overlap := self._store.overlap_seconds):
            await asyncio.Event().wait()
        while (left := confirmed_at + overlap - now()) > 0:
            services.lead_until(confirmed_at + overlap)
            try:
                async with asyncio.timeout(left):
                    await asyncio.sleep(POLL_SECONDS)
                    asked_at = now()
                    await self._store.confirm()
            except Deposed as error:
                return str(error)
            except (FogwardError, TimeoutError):
                continue
            confirmed_at = asked_at
        return f"etcd has not confirmed it for {overlap:g} s"

    def _machine(self, state: State | None) -> CoordinatorMachine:
        """With no state, one that is never run, and shows a standby's view."""
        options, timing, epoch = self._config.options, self._config.timing, state.epoch if state else 0
        machine = CoordinatorMachine(
            options, timing, epoch, state, now(), overlap_seconds=self._store.overlap_seconds
        )
        machine.enrol(self._enrolled, now())
        return machine

    def _note_trouble(self, doing: str, trouble: str | None) -> None:
        if trouble is None:
            if self._troubles.pop(doing, None) and not self._troubles:
                self._logged.clear()
                log.info("the store is in order again")
            return
        self._troubles[doing] = trouble
        if trouble not in self._logged:
            self._logged.add(trouble)
            log.error("%s", trouble)

    def _report(self, news: Report) -> None:
        if isinstance(news, State) and self._writer is not None:
            self._writer.submit(news)
        elif isinstance(news, Summed) and self.views.account is not None:
            self.views.account.take_sum(news, time.time())
        elif isinstance(news, Progress):
            log.debug("round %d: plan %.4f ms, bound %.4f ms", news.round, news.cost_ms, news.bound_ms)
        elif isinstance(news, Event):
            if news.service != DEFAULT and news.kind in ("joined", "left", "lost"):
                return  # every node is in the default service, which has said so
            self.views.note(news)
            level = logging.INFO if news.kind in ("joined", "left", "planned") else logging.WARNING
            log.log(level, "%s", news.text, extra={"event": news.kind, "node": news.node})
