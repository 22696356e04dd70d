"""The manual stays true: its links, anchors and paths exist, and it needs nothing outside a clone."""

import re
from pathlib import Path
from typing import get_args

import pytest
from msgspec import Struct, structs

import fogward
from coordinator.daemon.config import CoordinatorConfig
from coordinator.solver.plan import class_totals
from fognode.config.node import NodeConfig

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
FOLDERS = (".ci", "benchmarks", "coordinator", "deploy", "docs", "fognode", "fogward", "protocol", "tests")
VERDICT = re.compile(
    r"""[:|(]\ *\**(met|missed)\**\ *([.|)]|$)
      | \*\*(met|missed)\*\*
      | \|\ *(target|aim)s?\ *\|\ *\n\|[-:|\ ]+$
      | \b(aim|target)s?\ (is|are|was|were)\ (not\ )?(met|missed)\b
      | \b(meets?|met|miss|misses|missed)\ (the|its|their)\ (aim|target)s?\b""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    """The page without its fenced examples."""
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchor of each heading, as GitHub makes it."""
    headings = re.findall(r"(?m)^#+ (.+)$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    destination = page.parent / path if path else page
    return destination.exists() and (not anchor or anchor in anchors(destination))


def setting_names(kind):
    """The keys of a type of settings, and of every table inside it."""
    if isinstance(kind, type) and issubclass(kind, Struct):
        for field in structs.fields(kind):
            yield field.encode_name
            yield from setting_names(field.type)
    for inner in get_args(kind):
        yield from setting_names(inner)


@every_page
def test_relative_links_and_anchors_resolve(page):
    links = re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page))
    assert [link for link in links if not leads_somewhere(page, link)] == []


@every_page
def test_paths_of_the_repository_exist(page):
    paths = re.findall(r"`([\w.\-]+/[\w.\-/]*)`", prose(page))
    assert [path for path in paths if path.split("/")[0] in FOLDERS and not (ROOT / path).exists()] == []


@every_page
def test_modules_that_commands_run_exist(page):
    modules = re.findall(r"python3? -m ((?:benchmarks|tests)[\w.]*)", page.read_text(encoding="utf-8"))
    places = [ROOT.joinpath(*module.split(".")) for module in modules]
    assert [
        at for at in places if not (at.with_suffix(".py").exists() or (at / "__main__.py").exists())
    ] == []


@every_page
def test_no_page_needs_a_folder_outside_the_clone(page):
    assert "../shared" not in page.read_text(encoding="utf-8")


@every_page
def test_pages_give_figures_and_no_verdicts(page):
    assert [found.group() for found in VERDICT.finditer(page.read_text(encoding="utf-8"))] == []


@pytest.mark.parametrize(
    ("text", "is_verdict"),
    [
        ("| 12 | at most 70: met | 43 |", True),
        ("at most 5: **missed**", True),
        ("| What | Target |\n| --- | --- |", True),
        ("It misses the aim by a little.", True),
        ("A node is dropped after three missed heartbeats.", False),
        ("| `source`, `target` | Two ids |", False),
    ],
)
def test_a_verdict_is_told_from_the_same_words_in_plain_use(text, is_verdict):
    assert bool(VERDICT.search(text)) == is_verdict


@pytest.mark.parametrize(
    ("settings", "nested"),
    [(NodeConfig, "refusal_ms"), (CoordinatorConfig, "etcd")],
    ids=["node", "coordinator"],
)
def test_every_setting_is_on_the_page_of_settings(settings, nested):
    keys = re.findall(r"`\[*([\w.]+)\]*`", prose(ROOT / "docs/configuration.md"))
    names = set(setting_names(settings))
    assert nested in names
    assert names - {part for key in keys for part in key.split(".")} == set()


def test_the_manual_is_short_enough_to_read():
    """Words as `wc -w` counts them. To make room, leave something out; do not compress the sentences."""
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) < 30_000


def test_the_worked_example_has_the_figures_that_its_files_give(tmp_path):
    page = (ROOT / "docs/concepts.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"(?s)cat > town/(\S+) <<'END'\n(.*?)END\n", page):
        (tmp_path / name).write_text(text, encoding="utf-8")
    town = fogward.load_scenario(tmp_path)
    plan = fogward.solve(town, tolerance=1e-6)
    assert f"is {plan.mean_response_ms:.1f} ms. It would be {plan.without_forwarding_ms:.1f} ms" in page
    for site in town.sites:
        flow, load = plan.nodes["station"].to[site.id], plan.nodes[site.id].load
        marginal_ms = 1000 * site.service_rate / (site.service_rate - load) ** 2
        assert f"| {site.id} | {flow:.1f} | {load:.1f} | {marginal_ms:.0f} ms |" in page


def test_the_example_of_services_prints_the_table_that_is_shown(tmp_path):
    page = (ROOT / "docs/services.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"(?s)cat > town/(\S+) <<'END'\n(.*?)END\n", page):
        (tmp_path / name).write_text(text, encoding="utf-8")
    for total in class_totals(fogward.solve(fogward.load_scenario(tmp_path), cost_weight=5).flows):
        shown = re.search(rf"(?m)^{total.service} +{total.class_name} (.*)$", page)[1].split()[1:]
        assert [*map(float, shown)] == pytest.approx(
            [total.local, total.forwarded, total.cloud, total.refused], abs=0.06
        )
