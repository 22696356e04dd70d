"""The frames a second that a vehicle sends, as a kernel density estimate for each area."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from fogward.scenario.importing.account import Account, counted
from fogward.scenario.importing.areas import AREAS
from fogward.scenario.tables.header import Column, spelling
from fogward.scenario.tables.table import Table
from fogward.scenario.tables.text import file_source, quoted
from fogward.scenario.tables.units import RATE
from fogward.scenario.tables.workbook import table_text
from protocol.errors import InputError
from protocol.solver.arrays import Floats

MAX_SAMPLES = 2_000_000
MAX_FRAME_RATE = 1e6
_ASSUMED_MEANS = np.linspace(30, 20, len(AREAS))
_ASSUMED_SPREAD = 0.2
_COLUMNS = (
    Column(
        "frame_rate",
        "frames per second, such as 25",
        required=True,
        numeric=True,
        headers=("frame_rate", "frames_per_second", "fps", "frames", "rate"),
        quantity=RATE,
    ),
    Column("area"),
)


@dataclass(frozen=True)
class Density:
    """Gaussian kernels of Scott's bandwidth on `samples`, reflected at zero so no rate is negative."""

    samples: Floats

    @property
    def bandwidth(self) -> float:
        count = len(self.samples)
        return float(self.samples.std(ddof=1) * count**-0.2) if count > 1 else 0.0

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        rates: Floats = random.choice(self.samples, count) + random.normal(0, self.bandwidth, count)
        return np.abs(rates)

    def at(self, rates: Floats) -> Floats:
        """The density at evenly spaced `rates`, with kernels no narrower than their spacing."""
        width = max(self.bandwidth, rates[1] - rates[0])
        centres = np.concatenate([self.samples, -self.samples])
        heights = np.array([np.exp(-0.5 * ((rate - centres) / width) ** 2).sum() for rate in rates])
        density: Floats = heights / (len(self.samples) * width * np.sqrt(2 * np.pi))
        return density


class FrameRates:
    """Densities by area. An area with no samples of its own uses all of them."""

    def __init__(self, samples: dict[str, Floats]) -> None:
        self._by_area = {key: Density(values) for key, values in samples.items()}
        self._pooled = Density(np.concatenate(list(samples.values())))

    def density(self, area: str) -> Density:
        return self._by_area.get(_key(area), self._pooled)

    def draw(self, areas: Sequence[str], random: np.random.Generator) -> Floats:
        """A rate for each site, given its area."""
        sites: dict[str, list[int]] = {}
        for site, area in enumerate(areas):
            sites.setdefault(area, []).append(site)
        rates = np.zeros(len(areas))
        for area, members in sites.items():
            rates[members] = self.density(area).draw(len(members), random)
        return rates


def frame_rates(path: Path | None, areas: Iterable[str], account: Account) -> FrameRates:
    """Rates from the samples in `path`, for sites in `areas`; without a file, the stated assumption."""
    areas = sorted(set(areas))
    if path is None:
        high, low = _ASSUMED_MEANS[[0, -1]]
        means = f"{high:g} frames/s in {AREAS[0]}, falling evenly to {low:g} in {AREAS[-1]}"
        if not {_key(area) for area in areas} & set(map(_key, AREAS)):
            means = f"{low:g} to {high:g} frames/s"
        account.note(
            "Assumed",
            f"a vehicle sends {means}, give or take {_ASSUMED_SPREAD:.0%}; "
            "--frame-samples gives measured rates",
        )
        shape = 1 + _ASSUMED_SPREAD * ndtri((np.arange(200) + 0.5) / 200)
        return FrameRates(
            {_key(area): mean * shape for area, mean in zip(AREAS, _ASSUMED_MEANS, strict=True)}
        )
    samples = _read_samples(path, account)
    lacking = [area for area in areas if _key(area) not in samples]
    if lacking and set(samples) != {""}:
        account.warnings.append(
            f"{path} has no samples for {counted(len(lacking), 'area')}, such as {quoted(lacking[0])}; "
            "all the samples together are used there"
        )
    return FrameRates(samples)


def _key(area: str) -> str:
    """One spelling for "Area 1", "area-1", "1" and "1.0"."""
    return spelling(area.removesuffix(".0")).removeprefix("area")


def _read_samples(path: Path, account: Account) -> dict[str, Floats]:
    table = Table(table_text(file_source(path), _COLUMNS), _COLUMNS, max_rows=MAX_SAMPLES, strict=True)
    by_name: dict[str, list[float]] = {}
    for batch in table.batches():
        rates = batch.numbers("frame_rate")
        batch.refuse("frame_rate", (rates < 0) | (rates > MAX_FRAME_RATE))
        for area, rate in zip(batch.texts("area"), rates.tolist(), strict=True):
            by_name.setdefault(area, []).append(rate)
    if not by_name:
        raise InputError(f"{path} has no samples below its header; add a row for each")
    by_key: dict[str, list[float]] = {}
    for area, values in by_name.items():
        by_key.setdefault(_key(area), []).extend(values)
    account.warnings += table.warnings
    count = sum(map(len, by_key.values()))
    account.note("Read", f"{counted(count, 'frame rate')} in {counted(len(by_key), 'area')} of {path.name}")
    return {key: np.array(values) for key, values in by_key.items()}
