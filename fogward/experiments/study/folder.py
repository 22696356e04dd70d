"""The folder that a study leaves: figures, their data, study.json and index.html."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fogward.experiments.plotting import figure, require_matplotlib
from fogward.experiments.study.claims import Claim
from fogward.experiments.study.figures import PLATES
from fogward.experiments.study.findings import Findings
from fogward.experiments.study.page import summary_page
from fogward.experiments.study.sheets import sheets
from fogward.scenario.importing.account import Account
from fogward.scenario.writer import check_folder
from protocol.errors import InputError
from protocol.runtime.files import write_atomically

STUDY_FORMAT = 1
PAGE = "index.html"
_SUMMARY = "study.json"


def check_study_folder(folder: Path) -> None:
    """Refuse, before any work, a folder that cannot be written or has someone else's page in it."""
    require_matplotlib()
    check_folder(folder)
    if (folder / PAGE).exists() and not (folder / _SUMMARY).exists():
        raise InputError(f"{folder / PAGE} is not a study's and would be replaced; give another folder")


def write_study(folder: Path, findings: Findings, claims: list[Claim], account: Account) -> dict[str, Any]:
    """Write every file, replacing those of an earlier study, and return the content of study.json."""
    folder.mkdir(parents=True, exist_ok=True)
    # The page comes last, so that one is never there beside a mixture of two studies' files.
    (folder / PAGE).unlink(missing_ok=True)
    tables = sheets(findings, claims)
    for name, text in tables.items():
        write_atomically(folder / name, text)
    for plate in PLATES:
        with figure(folder / f"{plate.name}.png", *plate.inches) as drawing:
            plate.draw(drawing, findings)
    summary = {
        "format": STUDY_FORMAT,
        **account.as_json(),
        "own_load": findings.city.own_load,
        "load": findings.load,
        "loads": findings.loads,
        "worst_gap": findings.worst_gap,
        "claims": [asdict(claim) for claim in claims],
        "files": sorted([*tables, *(f"{plate.name}.png" for plate in PLATES), PAGE]),
    }
    write_atomically(folder / _SUMMARY, json.dumps(summary, indent=1, allow_nan=False) + "\n")
    write_atomically(folder / PAGE, summary_page(findings, claims, account, tables))
    return summary
