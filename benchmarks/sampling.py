"""Taking turns between a case and its baseline, and printing what they gave as Markdown."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from statistics import median


def interleaved(repeats, *measures):
    """A list of samples for each measure. They take turns, so that a slow spell falls on all alike."""
    turns = [[measure() for measure in measures] for _ in range(repeats)]
    return [list(samples) for samples in zip(*turns, strict=True)]


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def figure(value):
    return f"{value:,.0f}" if value >= 100 or isinstance(value, int) else f"{value:.3g}"


def spread(samples, unit=""):
    """The median, and in brackets the least and the greatest."""
    samples = list(samples)
    middle = f"{figure(median(samples))} {unit}".strip()
    return (
        middle
        if min(samples) == max(samples)
        else f"{middle} ({figure(min(samples))}–{figure(max(samples))})"
    )


def compared(what, ours, baseline, theirs, unit):
    """A row of `COMPARISON`. The ratio is taken within each turn."""
    ratios = [mine / other for mine, other in zip(ours, theirs, strict=True)]
    return what, spread(ours, unit), baseline, spread(theirs, unit), spread(ratios)


COMPARISON = ("What", "Fogward", "Beside", "Baseline", "Ratio")


def print_table(header, rows):
    """Prints each row as it comes."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
