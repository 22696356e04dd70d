"""What a sealed site takes from its coordinator: members, cards and mask peers."""

import pytest
from msgspec import structs

from fognode.config.node import Discovery, Link, NodeConfig
from fognode.config.proxy import ProxyTable
from fognode.discovery.members import CARD_SECONDS, Members
from protocol.admission import GRACE_SECONDS
from protocol.joining import Card
from tests.protocol.test_admission import ANCHOR, NOW, ROGUE, keys_of, pass_of, roll_of

NAMES = "abcdefgh"
MEMBERS, _ = Members(format=1, admission_key=ANCHOR.hex()).taking(roll_of(*map(pass_of, NAMES)), NOW)


def card_of(name, made_at=NOW):
    keys = keys_of(name)
    return Card(key=keys.public, address=f"{name}:8001", certificates=(b"der",), made_at=made_at).signed(keys)


@pytest.mark.parametrize(
    ("name", "card", "cause"),
    [
        ("z", card_of("z"), "has not admitted it"),
        ("b", card_of("z"), "another key"),
        ("b", card_of("b").signed(ROGUE), "forged or altered"),
        ("b", structs.replace(card_of("b"), address="z:8001"), "forged or altered"),
        ("b", structs.replace(card_of("b"), certificates=(b"other",)), "forged or altered"),
        ("b", card_of("b", NOW - 2), "replayed"),
        ("b", card_of("b", NOW + 2 * CARD_SECONDS), "clock is wrong"),
    ],
)
def test_a_false_card_is_refused_with_its_cause(name, card, cause):
    assert MEMBERS.card_fault("b", card_of("b"), NOW - 1, NOW) is None
    assert cause in MEMBERS.card_fault(name, card, NOW - 1, NOW)


def test_an_old_card_has_expired_even_for_a_site_that_has_seen_no_later_one():
    assert "expired" in MEMBERS.card_fault("b", card_of("b"), 0.0, NOW + CARD_SECONDS + 1)


def test_an_expired_token_is_refused_by_a_site_that_was_there_and_not_by_one_that_was_away():
    later, late = NOW + 3601 + GRACE_SECONDS, roll_of(pass_of("z"))
    assert MEMBERS.taking(None, later)[0].taking(late, later)[1] == [
        "refused 'z' as a member: its token has expired"
    ]
    assert "z" in MEMBERS.taking(late, later)[0].roll.passes


def test_links_and_mask_peers_are_pinned_from_the_roll_and_a_stranger_gets_no_link():
    config = NodeConfig(
        id="a",
        coordinator="hub:5570",
        coordinator_key="0" * 64,
        privacy="sealed",
        admission_key=ANCHOR.hex(),
        discovery=Discovery(),
        proxy=ProxyTable(listen="a:8000", peer_listen="a:8001"),
        links=tuple(Link(node=name, address=f"{name}:8001") for name in "bez"),
    )
    pinned = MEMBERS.pinned(config)
    assert [[own.node for own in each] for each in (pinned.links, pinned.mask_peers)] == [[*"be"], [*"cgh"]]
    assert all(
        own.public_key == keys_of(own.node).public.hex() for own in (*pinned.links, *pinned.mask_peers)
    )
