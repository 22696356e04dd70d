"""`fogward audit` as a user meets it."""

import json
import random
import stat

import msgpack
import pytest

import fogward
from fogward.experiments.audit.findings import examine
from fogward.experiments.audit.observers import Audit
from fogward.planning.keyring import read_keyring
from fogward.scenario.writer import write_scenario
from protocol.errors import InputError
from protocol.transcript import TranscriptWriter, read_transcript
from tests.daemons import fogward_command
from tests.fogward.experiments.audit.recorded import Recorded
from tests.known_key import PUBLIC, SECRET
from tests.networks.small import small_network


def test_a_run_on_processes_is_audited_from_every_side(tmp_path):
    city, transcript, keys = tmp_path / "city", tmp_path / "run.bin", tmp_path / "run.keys"
    write_scenario(small_network(), city)
    done = fogward_command("run", city, "--privacy", "sealed", "--transcript", transcript, "--keys", keys)
    assert done.returncode == 0, done.stderr
    assert {stat.S_IMODE(path.stat().st_mode) for path in (transcript, keys)} == {0o600}
    assert not any(pair.secret in transcript.read_bytes() for pair in read_keyring(keys).values())
    options = "--truth", city, "--node", "east", "--keys", keys, "--json", tmp_path / "found.json"
    assert "Together" in fogward_command("audit", transcript, *options).stdout
    found = json.loads((tmp_path / "found.json").read_text())
    assert (found["privacy"], found["nodes"], found["service_rate_recovered"]) == ("sealed", 3, 0)
    assert found["neighbour"]["estimates"]["hub"]["arrival_rate"] == 703.7


def test_without_the_truth_the_estimates_stand_alone(standard):
    found = json.loads(fogward_command("audit", standard.path, "--json", "-").stdout)
    site = standard.scenario.sites[0]
    assert "service_rate_recovered" not in found
    assert found["estimates"][site.id]["service_rate"] == pytest.approx(site.service_rate)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(lambda data: data[: len(data) // 2], "truncated"), (lambda data: b"id,rate\na,1\n", "not a Fogward")],
)
def test_a_truncated_or_foreign_transcript_exits_2(standard, tmp_path, spoil, words):
    (tmp_path / "bad").write_bytes(spoil(standard.path.read_bytes()))
    done = fogward_command("audit", tmp_path / "bad", "--json", "-")
    assert (done.returncode, done.stdout, words in done.stderr) == (2, "", True)


@pytest.fixture(params=["standard", "sealed"])
def small(request, tmp_path):
    return Recorded(small_network(), tmp_path, privacy=request.param, max_rounds=4)


def test_a_transcript_cut_anywhere_or_run_on_is_refused(small, tmp_path):
    data, bad = small.path.read_bytes(), tmp_path / "bad"
    last = len(data) - len(msgpack.packb({"end": small.audit.history.messages}))
    for spoiled in (*(data[:size] for size in (*range(0, len(data), 211), last, -1)), data + data):
        bad.write_bytes(spoiled)
        with pytest.raises(InputError, match=r"truncated|not a Fogward"):
            Audit(bad)


def test_damaged_messages_give_findings_or_a_clear_error(small, tmp_path):
    records, draw, refused = list(read_transcript(small.path)), random.Random(1), 0
    for trial in range(60):
        writer, victim = TranscriptWriter(path := tmp_path / f"{trial}.bin"), draw.randrange(len(records))
        for place, (direction, node, data) in enumerate(records):
            at = draw.randrange(len(data))
            damaged = data[:at] + draw.randbytes(1) + data[at + 1 :]
            writer.record(direction, node, damaged if place == victim else data)
        writer.finish()
        try:
            findings = examine(Audit(path, small.keys and read_keyring(small.keys)), ["hub"], small.scenario)
            json.dumps(findings.to_dict(), allow_nan=False)
        except InputError:
            refused += 1
    assert 0 < refused < 60


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keys_of_format_1_open_and_later_ones_ask_for_an_upgrade(tmp_path, encoding):
    (path := tmp_path / "keys").write_text(f'{{"format":1,"secret_keys":{{"a":"{SECRET}"}}}}', encoding)
    assert read_keyring(path)["a"].public.hex() == PUBLIC
    path.write_text('{"format":2}', encoding)
    with pytest.raises(InputError, match="upgrade"):
        read_keyring(path)


def test_the_wrong_truth_node_or_keys_are_named(sealed, tmp_path):
    with pytest.raises(InputError, match="give the scenario that was run"):
        examine(sealed.audit, (), small_network())
    with pytest.raises(InputError, match="no node 'nobody'"):
        sealed.audit.neighbour(["nobody"])
    with pytest.raises(InputError, match="give --keys"):
        Audit(sealed.path).neighbour(sealed.names[:1])
    other = Recorded(sealed.scenario, tmp_path, privacy="sealed", max_rounds=1)
    with pytest.raises(InputError, match="keys of the same run"):
        Audit(sealed.path, read_keyring(other.keys)).neighbour(sealed.names[:1])
    with pytest.raises(InputError, match="does not hold the keys"):
        read_keyring(sealed.path)
    with pytest.raises(InputError, match="add --privacy sealed"):
        fogward.solve(small_network(), transcript=tmp_path / "t", keys=tmp_path / "k")
