"""The network's energy, from the nodes' running totals or sealed sums. No one site's figures are shown."""

from collections import deque
from collections.abc import Container, Mapping

from coordinator.status.traffic import HISTORY_POINTS
from protocol.energy.keeper import Keeper
from protocol.energy.usage import Usage
from protocol.energy.views import METHOD, Document, figures, running_totals
from protocol.sums import Summed
from protocol.traffic import Report

RESTING = ("failed", "waking", "stopping", "asleep")  # the states that are shown, the most pressing first


class NetworkAccount:
    """One leader's. It needs no report in particular, since each holds all that came before it."""

    def __init__(self, keeper: Keeper) -> None:
        self.keeper = keeper
        self.watts: float | None = None
        self.this_term = self._charted = Usage()
        self.history = deque[list[float | None]](maxlen=HISTORY_POINTS)  # of [time, watts, always-on watts]
        self._reporting = self._servers = 0  # the sites that have a figure now, and their servers

    def take(self, reports: Mapping[str, Report], enrolled: Container[str], time: float) -> None:
        tallies = {name: report.energy for name, report in reports.items() if report.energy}
        drawing = [tally for tally in tallies.values() if tally.watts is not None]
        self.watts = sum(tally.watts or 0.0 for tally in drawing) if drawing else None
        self._reporting, self._servers = len(drawing), sum(tally.servers for tally in drawing)
        if (ledger := self.keeper.ledger) is not None:
            known = ledger.marks | tallies
            ledger.servers = sum(tally.servers for name, tally in known.items() if name in enrolled)
            self.this_term += ledger.merge(tallies, time)

    def take_sum(self, summed: Summed, time: float) -> None:
        """The time of a spoiled sum is left as a gap."""
        counts = summed.counts
        self.watts = counts.watts if counts.drawing else None
        self._reporting, self._servers = round(counts.drawing), round(counts.servers)
        if (ledger := self.keeper.ledger) is not None and self._servers:
            seconds = counts.server_seconds / self._servers
            if 0 < time - ledger.added_at < seconds:  # some site has been away
                seconds = time - ledger.added_at
            ledger.forget_nodes()  # which it has if the network was once not sealed
            ledger.servers, usage = self._servers, summed.usage * seconds
            ledger.add(usage, seconds, time)
            self.this_term += usage

    def note_silence(self) -> None:
        self.watts, self._reporting = None, 0

    def record(self, time: float) -> None:
        """Both lines are means since the last point, as a meter's single readings jump about."""
        new, self._charted = self.this_term.since(self._charted), self.this_term
        if self._servers and (seconds := new.seconds / self._servers) > 0:
            self.history.append([round(time), new.joules / seconds, new.always_on_joules / seconds])
        elif self.history:
            self.history.append([round(time), None, None])

    def view(self, time: float) -> Document:
        ledger = self.keeper.ledger
        return {
            "watts": self.watts,
            **(running_totals(ledger, time) if ledger else figures(Usage(), 0.0) | {"began": None}),
            "reporting": self._reporting,
            "method": METHOD,
            "error": self.keeper.trouble,
        }


def resting(reports: Mapping[str, Report]) -> dict[str, str]:
    """The state of each site with a server that has been powered down, and is not yet back."""
    found = {name: [each for each in RESTING if each in own.sleep.values()] for name, own in reports.items()}
    return {name: states[0] for name, states in found.items() if states}
