"""What programs and stored files of a released version rely on. Add samples; never edit one."""

import click
import pytest

import fogward
from coordinator.daemon import config as coordinator_config
from coordinator.membership.enrolment import read_enrolled
from coordinator.store.file import read_state
from fognode.config.configuration import read_configuration
from fognode.storage.state import recall_hold
from fogward.cli import fogward as command_line
from protocol.keys import KeyPair
from protocol.transcript import read_transcript
from tests.known_key import PUBLIC, SECRET

FORMAT_1 = {
    "nodes.csv": "id,arrival_rate,service_rate,cloud_rtt_ms,max_load\na,620,400,100,380\nb,10,400,100,\n",
    "links.csv": "source,target,rtt_ms,one_way\na,b,20,true\n",
    "node.key": f"fogward-secret-key-1 {SECRET}\n",
    "node.toml": f"""format = 1
id = "a"
arrival_rate = 620.0
service_rate = 400.0
cloud_rtt_ms = 100.0
coordinator = "hub:5570"
coordinator_key = "{PUBLIC}"
privacy = "sealed"
links = [{{ node = "b", rtt_ms = 20.0, direction = "in", public_key = "{PUBLIC}" }}]
""",
    "node-state.json": '{"format":1,"hold_seconds":12.24}',
    "coordinator.toml": 'format = 1\nlisten = "0.0.0.0:5570"\ntolerance=0.01\n[timing]\nlease_seconds=9\n',
    "enrolled.toml": f'format = 1\n[nodes]\na = "{PUBLIC}"\n',
    "state.json": '{"format":1,"epoch":7,"version":41,"lease_seconds":8.0,"members":[["a",5]]}',
    "transcript": b"\x82\xa4kind\xb2fogward-transcript\xa6format\x01"
    b"\x93\xa4sent\xa1a\xc4\x01x\x81\xa3end\x01",
}


def test_files_of_format_1_open_whole(tmp_path):
    for name, content in FORMAT_1.items():
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    scenario = fogward.load_scenario(tmp_path)
    assert ([site.max_load for site in scenario.sites], len(scenario.links)) == ([380, None], 1)
    assert KeyPair.read(tmp_path / "node.key").public.hex() == PUBLIC
    profile = read_configuration(tmp_path / "node.toml").profiles["default"]
    assert (profile.site.arrival_rate, profile.sources, profile.targets) == (620, {"b": 20}, ())
    assert recall_hold(tmp_path / "node-state.json") == 12.24
    config = coordinator_config.read_config(tmp_path / "coordinator.toml")
    assert (config.tolerance, config.timing.lease_seconds) == (0.01, 9)
    assert read_enrolled(tmp_path / "enrolled.toml") == {"a": bytes.fromhex(PUBLIC)}
    state = read_state(tmp_path / "state.json")
    assert (state.epoch, state.version, state.members) == (7, 41, [("a", 5)])
    assert list(read_transcript(tmp_path / "transcript")) == [("sent", "a", b"x")]


def test_the_public_names_are_all_there():
    released = {"FogwardError", "InputError", "Result", "Scenario", "load_scenario", "run_cluster", "solve"}
    assert released <= set(fogward.__all__)
    assert all(callable(getattr(fogward, name)) for name in fogward.__all__)


def commands(group, context):
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield command
        if isinstance(command, click.Group):
            yield from commands(command, context)


@pytest.mark.parametrize(
    "command", list(commands(command_line, click.Context(command_line))), ids=lambda c: c.name
)
def test_the_help_of_every_command_has_an_example(command):
    text = command.get_help(click.Context(command))
    assert "Example" in text
    assert "fogward " in text.partition("Example")[2]
