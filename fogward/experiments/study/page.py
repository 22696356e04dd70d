"""The summary page: claims, figures and assumptions. It has no script, and loads only its figures."""

from collections.abc import Iterable
from html import escape

from fogward.experiments.study.claims import Claim
from fogward.experiments.study.figures import PLATES
from fogward.experiments.study.findings import Findings, percent
from fogward.scenario.gtfs.traffic import Timetabled
from fogward.scenario.importing.account import Account

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 68rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.5rem } img { max-width: 100%; max-height: 46rem } a { color: #005a8e }
.scroll { overflow-x: auto } table { border-collapse: collapse; width: 100%; font-size: 0.9rem }
th, td { padding: 0.3rem 0.5rem; border-bottom: 1px solid #ddd; text-align: left }
td:first-child { white-space: nowrap } tbody th { background: #f3f3f3 }
small { display: block; font-weight: normal; font-size: inherit; color: #555 }
.number { text-align: right; font-variant-numeric: tabular-nums }
.holds { background: #d9ecf7; font-weight: 600 }
dt { font-weight: 600; margin-top: 0.6rem }
"""
_AVERAGING = (
    "<p>Forwarding gains most where demand is uneven. A span of time spreads each vehicle over its route, "
    "and an instant puts it at one site, so compare the two with <code>--time</code>.</p>"
)


def scaling(findings: Findings) -> str:
    """How the load was scaled, in a sentence or two."""
    city = findings.city
    source = "The sites' own demand is"
    factor = findings.load / city.own_load
    reference = f"{factor:,.3g} times that"
    if city.traffic is not None:
        vehicles = float(city.traffic.vehicles.sum())
        source = f"The {vehicles:,.0f} vehicles on the road make"
        reference += f", as from {vehicles * factor:,.0f} vehicles in the same places"
    return (
        f"Load is all demand over all service rates. {source} a load of {percent(city.own_load)}. "
        f"Other loads multiply every site's demand alike: {percent(findings.load)} is {reference}."
    )


def summary_page(findings: Findings, claims: list[Claim], account: Account, sheets: Iterable[str]) -> str:
    title = escape(f"Fog computing case study: {findings.city.name}")
    files = {name: f'<a href="{name}">{name}</a>' for name in sheets}
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<style>{_STYLE}</style><main><h1>{title}</h1>",
        "<p>The evaluation of Xiao and Krunz, <cite>Distributed Optimization for Energy-efficient Fog "
        f"Computing in the Tactile Internet</cite>, repeated on {len(findings.city.places):,} sites.</p>",
        f"<h2>The paper's claims</h2><p>{escape(scaling(findings))} A claim holds where its figure is "
        "bold and shaded. The paper's objective weighs the cloud so heavily that servers fill up before it "
        "is used; the response times given for it are the true ones of its plans.</p>",
        _AVERAGING if isinstance(findings.city.traffic, Timetabled) else "",
        _claims_table(findings, claims),
        f"<p>Data: {files['claims.csv']}</p>",
    ]
    for number, plate in enumerate(PLATES, 1):
        data = ", ".join(link for name, link in files.items() if name.startswith(f"{number}-"))
        parts.append(
            f"<h2>{number}. {escape(plate.title)}</h2>"
            f'<img src="{plate.name}.png" alt="{escape(plate.title)}">'
            f"<p>{escape(plate.caption)} Data: {data}</p>"
        )
    parts.append("<h2>Inputs and assumptions</h2><dl>")
    for heading, sentences in (account.by_heading() | {"Warnings": account.warnings}).items():
        if sentences:
            parts.append(
                f"<dt>{heading}</dt>" + "".join(f"<dd>{escape(sentence)}</dd>" for sentence in sentences)
            )
    return "\n".join([*parts, "</dl></main></html>\n"])


def _claims_table(findings: Findings, claims: list[Claim]) -> str:
    loads = "".join(f'<th class="number" scope="col">{percent(load)}</th>' for load in findings.loads)
    rows = [f'<div class="scroll"><table><thead><tr><th>Load</th>{loads}<th>Verdict</th></tr></thead><tbody>']
    for claim in claims:
        heading = f"{escape(claim.claim)}<small>Test: {escape(claim.test)}</small>"
        rows.append(f'<tr><th colspan="{len(findings.loads) + 2}">{heading}</th></tr>')
        for trial in claim.trials:
            cells = "".join(
                f'<td class="number{" holds" if holds else ""}">{escape(shown)}</td>'
                for shown, holds in zip(trial.shown, trial.holds, strict=True)
            )
            rows.append(f"<tr><td>{escape(trial.condition)}</td>{cells}<td>{escape(trial.verdict)}</td></tr>")
    return "\n".join([*rows, "</tbody></table></div>"])
