"""What `fogward audit` prints for a person."""

from rich.console import Console
from rich.table import Table

from fogward.experiments.audit.findings import Findings, View
from fogward.experiments.audit.methods import Estimate

SHOWN = 8
VALUES = {
    "service_rate": "Service rate",
    "max_load": "Cap",
    "cloud_rtt_ms": "Cloud round trip",
    "arrival_rate": "Demand",
}


def show_findings(console: Console, findings: Findings) -> None:
    views, score = findings.views, findings.views["coordinator"].score
    nodes = len(views["coordinator"].estimates)
    console.print(
        f"{findings.privacy} privacy: {nodes:,} nodes, {findings.messages:,} messages", style="bold"
    )
    who = ", ".join(findings.observers)
    titles = {"coordinator": "The coordinator", "neighbour": who, "together": "Together"}
    table = Table(box=None, padding=(0, 2, 0, 0), header_style="dim")
    table.add_column("Found to 1% by" if score else "Estimated by")
    for name in views:
        table.add_column(titles[name], justify="right")
    columns = [_counts(view) for view in views.values()]
    for label, *counts in zip([*VALUES.values(), "Link round trips", "Power figures"], *columns, strict=True):
        table.add_row(label, *counts)
    console.print(table)
    if score:
        if guessed := score.service_rate_recovered - score.service_rate_solved:
            console.print(f"{guessed:,} of the coordinator's service rates are good guesses.", style="dim")
        console.print(
            f"Guessing to within a factor of ten would find {score.service_rate_by_guessing:.1f} "
            f"of the {nodes:,} service rates.",
            style="dim",
        )
    for name, view in views.items():
        _show_estimates(console, titles[name], view)


def _counts(view: View) -> list[str]:
    estimates, score = view.estimates.values(), view.score
    if score is None:
        known = [sum(getattr(estimate, field) is not None for estimate in estimates) for field in VALUES]
        links = sum(len(estimate.rtt_ms) for estimate in estimates)
        power = sum((own.static_w is not None) + (own.dynamic_j is not None) for own in estimates)
        return [*(f"{count:,} of {len(estimates):,}" for count in known), f"{links:,}", f"{power:,}"]
    pairs = (
        (score.service_rate_recovered, len(estimates)),
        (score.max_load_recovered, score.caps),
        (score.cloud_rtt_recovered, len(estimates)),
        (score.arrival_rate_recovered, len(estimates)),
        (score.rtt_recovered, score.links),
        (score.power_recovered, score.power_figures),
    )
    return [f"{count:,} of {whole:,}" for count, whole in pairs]


def _show_estimates(console: Console, title: str, view: View) -> None:
    known = [(name, own) for name, own in view.estimates.items() if any(getattr(own, key) for key in VALUES)]
    if not known:
        return
    table = Table(box=None, padding=(0, 2, 0, 0), header_style="dim")
    table.add_column(title)
    for label in ("Service rate", "Cap", "Cloud ms", "Demand"):
        table.add_column(label, justify="right")
    for name, estimate in known[:SHOWN]:
        table.add_row(name, *(_cell(estimate, field) for field in VALUES))
    console.print()
    console.print(table)
    notes = [f"and {len(known) - SHOWN:,} more, which --json lists"] if len(known) > SHOWN else []
    notes += ["? marks a guess"] if any(estimate.guessed for _, estimate in known[:SHOWN]) else []
    if notes:
        console.print("; ".join(notes), style="dim")


def _cell(estimate: Estimate, field: str) -> str:
    value = getattr(estimate, field)
    return "-" if value is None else f"{value:,.5g}" + "?" * (field in estimate.guessed)
