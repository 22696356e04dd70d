"""Configuration, keys and enrolment, as files and commands."""

import stat

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from coordinator.daemon import config as coordinator_config
from coordinator.membership.enrolment import read_enrolled
from fognode.config import node as node_config
from fognode.config.configuration import read_configuration
from fogward.cli import fogward
from fogward.planning.profiles import deal_profiles
from fogward.provisioning.folders import folder_names, provision
from fogward.scenario.model import Links, Scenario
from protocol.errors import InputError
from protocol.keys import KeyPair
from tests.networks.small import small_network


@pytest.fixture
def files(tmp_path):
    return provision(small_network(), tmp_path, port=5570, http_port=8080)


def command(*arguments):
    return CliRunner().invoke(fogward, list(map(str, arguments)), catch_exceptions=False).output


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "names", [("hub", "east", "west"), ("../x", 'a"\\ {b}', "007"), ("Dún", "dún", "<b>x</script>")]
)
def test_each_node_gets_its_own_values_and_keys_whatever_it_is_called(tmp_path, names):
    whole = small_network()
    one_way = Links(whole.links.source[:3], whole.links.target[:3], whole.links.rtt_ms[:3])
    sites = tuple(structs.replace(site, id=name) for site, name in zip(whole.sites, names, strict=True))
    scenario = Scenario("named", sites, one_way)
    files = provision(scenario, tmp_path / "out", port=5570, http_port=8080, privacy="sealed")
    enrolled = read_enrolled(files.coordinator_config.with_name("enrolled.toml"))
    for dealt in deal_profiles(scenario, "sealed", enrolled, fewest_peers=2):
        path = files.node_configs[dealt.site.id]
        assert path.resolve().parents[1] == (tmp_path / "out" / "nodes").resolve()
        assert read_configuration(path).profiles["default"] == dealt
        assert KeyPair.read(path.with_name("node.key")).public == enrolled[dealt.site.id]
    assert {stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*.key")} == {0o600}


@given(st.lists(st.text("aA./-_ ~é\u0301\\😀", min_size=1, max_size=128), unique=True, max_size=6))
def test_folder_names_are_distinct_and_harmless(names):
    folders = folder_names(names)
    assert len({folder.casefold() for folder in folders}) == len(names)
    assert all("/" not in f and f[0] not in ".-" and len(f.encode()) < 255 for f in folders)


def test_a_new_sealed_network_asks_for_two_peers_and_an_older_one_is_kept_and_warned(tmp_path):
    def sealed():
        return provision(small_network(), tmp_path, port=5570, http_port=8080, privacy="sealed")

    path = sealed().node_configs["east"]
    assert (read_configuration(path).node.min_mask_peers, read_configuration(path).warnings) == (2, [])
    path.write_text(older := path.read_text().replace("min_mask_peers = 2", "min_mask_peers = 1"))
    assert sealed().node_configs["east"].read_text() == older
    assert "min_mask_peers is 1, so the coordinator can" in read_configuration(path).warnings[0]


def test_init_never_overwrites_a_key_nor_an_edit_unless_forced(tmp_path, files):
    before = snapshot(tmp_path)
    assert provision(small_network(), tmp_path, port=5570, http_port=8080).new_keys == 0
    with pytest.raises(InputError, match="--force"):
        provision(small_network(), tmp_path, port=5571, http_port=8080)
    assert snapshot(tmp_path) == before
    provision(small_network(), tmp_path, port=5571, http_port=8080, force=True)
    assert {p.suffix for p, data in snapshot(tmp_path).items() if data != before[p]} == {".toml"}


def test_keygen_never_overwrites(tmp_path):
    public = command("keygen", tmp_path / "k")
    with pytest.raises(InputError, match="left as it is"):
        command("keygen", tmp_path / "k")
    assert command("keygen", "--show", tmp_path / "k") == public


def test_enrolment_refuses_mistakes_and_loses_nothing(tmp_path, files):
    config, before = files.coordinator_config, snapshot(tmp_path)
    taken = read_enrolled(config.with_name("enrolled.toml"))["hub"].hex()
    for arguments, words in [
        (("enrol", "new", "xyz"), "not a public key"),
        (("enrol", "new", taken), "share the key"),
        (("enrol", "hub", "ab" * 32), "--replace"),
        (("enrol", "a\nb", "ab" * 32), "control character"),
        (("revoke", "nobody"), "not enrolled"),
    ]:
        with pytest.raises(InputError, match=words):
            command(*arguments, "--config", config)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("arrival_rate = 703.7", "arrival_rate = -1", "arrival_rate is -1; give requests per second"),
        ("arrival_rate = 703.7", "arrival_rate = nan", "arrival_rate is nan"),
        ("arrival_rate = 703.7", "arrival_rate = 703,7", "not valid TOML.*arrival_rate"),
        ("arrival_rate = 703.7", "arrival_rate\u00a0= 703.7", "retype the no-break space"),
        ("arrival_rate = 703.7", "\u200barrival_rate = 703.7", "retype the zero width space"),
        ('id = "hub"', "id = \u201chub\u201d", "retype the left double quotation mark"),
        ("arrival_rate = 703.7", "arival_rate = 703.7", "'arival_rate'; did you mean arrival_rate"),
        ("cloud_rtt_ms = 93.7", "", "cloud_rtt_ms"),
        ('id = "hub"', "id = 7", "id is 7; give text"),
        ("rtt_ms = 17.3", 'rtt_ms = "far"', "links #1.rtt_ms is 'far'"),
        ('node = "west"', 'node = "east"', "listed twice"),
        ("127.0.0.1:5570", "127.0.0.1:99999", "coordinator is .*give a host and port"),
        ('"standard"', '"secret"', "privacy is 'secret'; give 'sealed' or 'standard'"),
        ("format = 1", "format = 2", "upgrade"),
        ("format = 1", 'http.listen = "0.0.0.0:9000"', "token_file, or allow_without_token"),
        ("format = 1", "x = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_node_setting_is_named(files, old, new, words):
    path = files.node_configs["hub"]
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        read_configuration(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_settings_saved_on_windows_mean_the_same(files, encoding):
    path = files.node_configs["hub"]
    path.write_text('area = "Dún Laoghaire"\n' + path.read_text(), encoding="utf-8")
    clean = node_config.read_config(path)
    path.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert node_config.read_config(path) == clean


def test_the_environment_overrides_the_file_and_is_named_when_wrong(files, monkeypatch):
    monkeypatch.setenv("FOGWARD_TOLERANCE", "0.01")
    monkeypatch.setenv("FOGWARD_HTTP_LISTEN", "0.0.0.0:80")
    with pytest.raises(InputError, match=r"FOGWARD_HTTP_LISTEN.*allow_without_token"):
        coordinator_config.read_config(files.coordinator_config)
    monkeypatch.setenv("FOGWARD_HTTP_ALLOW_WITHOUT_TOKEN", "true")
    config = coordinator_config.read_config(files.coordinator_config)
    assert (config.options.tolerance, config.http.listen) == (0.01, "0.0.0.0:80")


def test_init_gives_sites_with_a_proxy_their_neighbours_addresses(tmp_path, monkeypatch):
    ports = {"port": 5570, "http_port": 8080}
    made = provision(
        small_network(), tmp_path, peer_address="{id}.example.net:8001", measured=["arrival_rate"], **ports
    )
    for key, port in {"LISTEN": 8000, "PEER_LISTEN": 8001, "SERVICE": 9000, "CLOUD": 9001}.items():
        monkeypatch.setenv(f"FOGWARD_PROXY_{key}", f"127.0.0.1:{port}")
    monkeypatch.setenv("FOGWARD_PROXY_DIRECTORY", "/run/fogward")
    config = node_config.read_config(made.node_configs["east"])
    assert (config.arrival_rate, config.service_rate) == (None, 387.7)
    assert [link.address for link in config.links] == ["hub.example.net:8001"]
    for template, words in {"example.net:8001": "same address", "{id} x:1": "the address of 'hub'"}.items():
        with pytest.raises(InputError, match=words):
            provision(small_network(), tmp_path / "other", peer_address=template, **ports)
    assert not (tmp_path / "other").exists()
