import csv
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fognode.model.site import Site
from fogward.scenario import writer
from fogward.scenario.generate import generated_city, random_network
from fogward.scenario.model import Links, Scenario
from fogward.scenario.reader import load_scenario
from fogward.scenario.writer import write_scenario
from protocol.errors import InputError

names = st.text("=+-@'\",;|\t#ab07é ", min_size=1, max_size=6).filter(
    lambda s: s == s.strip() and "\t" not in s
)


def assert_same(one, other):
    assert one.sites == other.sites
    for column in ("source", "target", "rtt_ms"):
        np.testing.assert_array_equal(getattr(one.links, column), getattr(other.links, column))


@given(st.lists(names, min_size=2, max_size=6, unique=True), st.floats(0, 1e9), st.booleans())
@example(["=SUM(A1)", "'=x", "@a", "-1", "a;=b", "# b", "id"], 1.234, False)
def test_any_names_read_back_unchanged_and_are_never_formulas(ids, number, symmetric):
    sites = tuple(
        Site(id=name, arrival_rate=number, service_rate=1, cloud_rtt_ms=0, area=name) for name in ids
    )
    links = Links(np.array([0, 1]), np.array([1, 0]), np.array([number, number if symmetric else 7.0]))
    scenario = Scenario("any", sites, links)
    with tempfile.TemporaryDirectory() as folder:
        write_scenario(scenario, folder)
        assert_same(load_scenario(folder), scenario)
        for file in Path(folder).glob("*.csv"):
            cells = [cell for row in csv.reader(file.read_text().splitlines()) for cell in row]
            assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]


@pytest.mark.parametrize(
    "scenario", [generated_city(), random_network(1, 1), random_network(300, 2)], ids=repr
)
def test_generated_networks_read_back_exactly(tmp_path, scenario):
    write_scenario(scenario, tmp_path / "new" / "folder")
    assert_same(load_scenario(tmp_path / "new" / "folder"), scenario)


def test_replacing_must_be_asked_for_and_spares_other_files(tmp_path):
    write_scenario(generated_city(), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--force"):
        write_scenario(random_network(1, 1), tmp_path)
    write_scenario(random_network(1, 1), tmp_path, replace=True)
    assert_same(load_scenario(tmp_path), random_network(1, 1))
    assert {file.name for file in tmp_path.iterdir()} == {
        "nodes.csv",
        "links.csv",
        "scenario.toml",
        "notes.txt",
    }


def test_a_full_disk_leaves_the_old_scenario_or_none(tmp_path, monkeypatch):
    write_scenario(generated_city(), tmp_path / "old")
    write = writer.write_atomically

    def fill_up(path, content):
        if path.name == "links.csv":
            raise OSError("no space left")
        write(path, content)

    monkeypatch.setattr(writer, "write_atomically", fill_up)
    for name in ("old", "new"):
        with pytest.raises(OSError, match="no space"):
            write_scenario(random_network(5, 1), tmp_path / name, replace=True)
    assert_same(load_scenario(tmp_path / "old"), generated_city())
    assert [file.name for file in tmp_path.iterdir()] == ["old"]


def test_a_mixture_of_old_and_new_files_is_never_read(tmp_path, monkeypatch):
    write_scenario(random_network(5, 1), tmp_path)
    replace = Path.replace

    def stop_halfway(self, target):
        if self.name == "links.csv":
            raise KeyboardInterrupt
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", stop_halfway)
    with pytest.raises(KeyboardInterrupt):
        write_scenario(random_network(5, 2), tmp_path, replace=True)
    with pytest.raises(InputError, match="half written"):
        load_scenario(tmp_path)
