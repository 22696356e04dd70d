"""All that a site knows of itself, for its owner: what `fogward status --config node.toml` shows."""

import time
from collections import Counter
from collections.abc import Mapping

from msgspec import structs

from fognode.connection.shell import NodeShell
from fognode.daemon.account import SiteAccount
from fognode.daemon.service import Service
from fognode.discovery.members import Members
from fognode.model.measurements import name_of
from fognode.telemetry.metering import Metering
from fognode.telemetry.model_view import model_view
from fognode.telemetry.traffic_view import traffic_view
from protocol.energy.views import running_totals
from protocol.names import DEFAULT
from protocol.runtime.timer import now
from protocol.traffic import Report

_FAULTS = "proxy_down", "ejected", "down", "turned_down", "too_slow"


def overview(
    shell: NodeShell,
    services: Mapping[str, Service],
    metering: Metering | None,
    account: SiteAccount,
    members: Members | None,
) -> dict[str, object]:
    machine, ledger = shell.services[DEFAULT].machine, account.keeper.ledger
    report, served = structs.asdict(machine.report or Report()), Counter[str]()
    for answer, count in metering.metrics.totals.items() if metering else ():
        served[name_of(answer.destination)] += count
    energy = {"watts": account.watts, "error": account.keeper.trouble}
    return {
        "format": 1,
        "id": machine.profile.site.id,
        "privacy": machine.profile.privacy,
        "connected": shell.contact == "connected",
        "members": members and sorted(members.roll.passes),
        "traffic": metering and traffic_view(metering) | {key: report[key] for key in _FAULTS},
        "served_since_start": dict(served.most_common()),
        "energy": ledger and energy | running_totals(ledger, time.time()),
        "services": {
            name: {
                "routes": own.routes,
                "model": model_view(own.state, now()),
                "sleep": own.sleep and own.sleep.machine.state,
            }
            for name, own in services.items()
        },
    }
