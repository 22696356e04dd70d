import contextlib
import math

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fogward
from protocol.codec import Refused, decode_from_coordinator, decode_from_node, encode, pack, unpack
from protocol.messages import Goodbye, Reply
from protocol.transcript import read_transcript
from tests.networks.small import small_network


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    records = []
    for privacy in ("standard", "sealed"):
        path = tmp_path_factory.mktemp("wire") / privacy
        fogward.solve(small_network(), privacy=privacy, transcript=path, max_rounds=2)
        records += read_transcript(path)
    return records


def decode(record, data):
    return (decode_from_node if record.direction == "received" else decode_from_coordinator)(data)


def test_every_message_is_plain_msgpack_with_string_keys_and_its_version(traffic):
    kinds = set()
    for record in traffic:
        version, body = msgpack.unpackb(record.data, strict_map_key=True)
        assert version == 1
        assert encode(decode(record, msgpack.packb([version, body]))) == record.data
        kinds.add(body["type"])
    assert kinds == {"hello", "heartbeat", "lease", "ask", "reply", "relay", "post"}


def test_unknown_fields_are_ignored(traffic):
    for record in traffic:
        version, body = msgpack.unpackb(record.data)
        later = msgpack.packb([version, body | {"from_a_later_release": [1, {"a": 2}]}])
        assert decode(record, later) == decode(record, record.data)


def test_the_bytes_of_version_1_do_not_change():
    reply = Reply(session=5, epoch=1, solve=2, step=3, flow=pack(np.array([1.0])), figures=b"")
    fields = {"session": 5, "epoch": 1, "solve": 2, "step": 3, "flow": bytes.fromhex("000000000000f03f")}
    assert msgpack.unpackb(encode(reply)) == [1, {"type": "reply", **fields, "figures": b""}]


def test_another_version_is_named_as_such():
    with pytest.raises(Refused, match="speaks protocol 2"):
        decode_from_node(msgpack.packb([2, {"type": "goodbye", "session": 1}]))


def test_a_message_of_the_other_side_is_refused():
    with pytest.raises(Refused):
        decode_from_coordinator(encode(Goodbye(session=1)))


@given(st.data())
def test_a_damaged_message_is_refused_or_is_a_whole_message(traffic, data):
    record = data.draw(st.sampled_from(traffic))
    damaged = bytearray(record.data)
    for place, value in data.draw(st.lists(st.tuples(st.integers(0, len(damaged) - 1), st.integers(0, 255)))):
        damaged[place] = value
    with contextlib.suppress(Refused):
        message = decode(record, bytes(damaged))
        assert decode(record, encode(message)) == message


@pytest.mark.parametrize("values", [[1.0], [1.0, 2.0, 3.0], [1.0, math.nan], [-math.inf, 1.0], [1e31, 0.0]])
def test_an_array_must_have_its_length_and_be_finite(values):
    with pytest.raises(Refused):
        unpack(pack(np.array(values)), 2)
