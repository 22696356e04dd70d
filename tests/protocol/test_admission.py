"""The rules by which every party checks who belongs to a sealed network."""

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from protocol.admission import GRACE_SECONDS, Charter, Pass, Roll, Succession, Voucher, merged, signer_of
from protocol.keys import KeyPair

NOW = 1.8e9


def keys_of(title):
    return KeyPair.of(KeyPair.of(bytes(32)).derived(title))


ADMISSION, NEXT, ROGUE = map(keys_of, ("admission", "next", "rogue"))
ANCHOR = signer_of(ADMISSION)


def pass_of(name, token=None, issuer=ADMISSION, uses=1, expires=NOW + 3600, site=None):
    token, site = keys_of(f"token {token or name}"), keys_of(site or name)
    voucher = Voucher(issuer=signer_of(issuer), token=signer_of(token), expires=expires, uses=uses)
    return Pass(name=name, key=site.public, signer=signer_of(site), voucher=voucher.signed(issuer)).signed(
        token
    )


def roll_of(*passes, **rest):
    return Roll(passes={own.name: own for own in passes}, **rest)


def charter_of(*passes, issuer=ADMISSION, made_at=NOW, void=()):
    members, void = (
        frozenset(own.digest for own in passes),
        tuple((it.voucher.token, NOW + 3600) for it in void),
    )
    return Charter(issuer=signer_of(issuer), made_at=made_at, members=members, void=void).signed(issuer)


A, B, C = map(pass_of, "abc")
KNOWN = roll_of(A, B)


def with_voucher(own, **changes):
    return structs.replace(own, voucher=structs.replace(own.voucher, **changes)).signed(keys_of("token c"))


FALSE_PASSES = {
    "another key's token": (pass_of("c", issuer=ROGUE), "not made by this network's admission key"),
    "a token that names the key": (
        with_voucher(pass_of("c", issuer=ROGUE), issuer=ANCHOR),
        "token is forged",
    ),
    "more uses": (with_voucher(C, uses=9), "token is forged or altered"),
    "a longer life": (with_voucher(C, expires=2 * NOW), "token is forged or altered"),
    "a swapped key": (structs.replace(C, key=ROGUE.public), "pass is forged or altered"),
    "a swapped signer": (structs.replace(C, signer=signer_of(ROGUE)), "pass is forged or altered"),
    "no signature": (structs.replace(C, signature=b""), "pass is forged or altered"),
    "a seen voucher, without its secret": (structs.replace(C, voucher=A.voucher), "pass is forged"),
    "an expired token": (pass_of("c", expires=NOW - 1), "token has expired"),
    "a replayed token": (pass_of("c", token="a"), "token has been used"),
    "a member's id": (pass_of("a", token="c", site="c"), "already a member's"),
    "a member's key": (pass_of("c", site="a"), "already a member's"),
}


@pytest.mark.parametrize(("false", "cause"), FALSE_PASSES.values(), ids=FALSE_PASSES)
def test_a_false_pass_is_refused_with_its_cause_and_spoils_no_other(false, cause):
    roll, _, faults = merged(KNOWN, roll_of(false, good := pass_of("d")), ANCHOR, NOW)
    assert roll == roll_of(A, B, good)
    assert list(faults) == [false.name] and cause in faults[false.name]


def test_a_pass_cannot_be_listed_under_another_name():
    assert "another name" in merged(KNOWN, Roll(passes={"d": C}), ANCHOR, NOW).faults["d"]


def test_a_member_outlasts_its_token_and_the_coordinators_silence_about_it():
    assert merged(KNOWN, Roll(), ANCHOR, 2 * NOW) == (KNOWN, None, {})
    assert merged(Roll(), KNOWN, ANCHOR, 0.0).roll == KNOWN  # a newcomer


def test_a_removed_site_cannot_come_back_by_its_pass_its_token_or_an_old_charter():
    first, twin = charter_of(A, made_at=NOW - 9), pass_of("b2", token="b")
    roll = merged(roll_of(A, B, charter=first), Roll(charter=charter_of(A, void=[B])), ANCHOR, NOW).roll
    assert list(roll.passes) == ["a"]
    again, charter_fault, faults = merged(roll, roll_of(B, twin, charter=first), ANCHOR, NOW)
    assert again == roll and "replayed" in charter_fault
    assert [name for name, fault in faults.items() if "removed" in fault] == ["b", "b2"]


def test_a_charter_shows_even_a_newcomer_which_expired_tokens_were_never_used():
    offered = roll_of(A, C, charter=charter_of(A, made_at=NOW + 3601 + GRACE_SECONDS))
    assert merged(Roll(), offered, ANCHOR, 0.0).faults == {"c": "its token has expired"}


@pytest.mark.parametrize(
    "offered",
    [
        Roll(charter=charter_of(issuer=ROGUE)),
        Roll(charter=structs.replace(charter_of(A, B), members=frozenset())),
        Roll(charter=charter_of(issuer=ROGUE), successions=(Succession(key=signer_of(ROGUE)).signed(ROGUE),)),
    ],
)
def test_only_the_admission_key_can_remove_a_site_or_name_its_successor(offered):
    roll, charter_fault, _ = merged(KNOWN, offered, ANCHOR, NOW)
    assert roll == KNOWN and charter_fault


def test_a_new_key_keeps_the_members_voids_old_tokens_and_cannot_be_undone_by_the_old():
    def succession(keys):
        return (Succession(key=signer_of(keys)).signed(ADMISSION),)

    new = pass_of("d", issuer=NEXT)
    offered = roll_of(A, B, C, new, charter=charter_of(A, B, issuer=NEXT), successions=succession(NEXT))
    for known, anchor in ((KNOWN, ANCHOR), (Roll(), signer_of(NEXT))):
        roll, _, faults = merged(known, offered, anchor, NOW)
        assert (list(roll.passes), list(faults)) == (["a", "b", "d"], ["c"])
        stolen = Roll(charter=charter_of(issuer=ROGUE, made_at=NOW + 1), successions=succession(ROGUE))
        assert merged(roll, stolen, anchor, NOW).roll == roll


def test_a_site_keeps_its_members_while_a_lost_key_is_replaced_by_hand():
    assert merged(KNOWN, KNOWN, signer_of(NEXT), NOW).roll == KNOWN
    offered = roll_of(A, B, pass_of("d", issuer=NEXT), charter=charter_of(A, B, issuer=NEXT))
    assert merged(KNOWN, offered, ANCHOR, NOW).roll == KNOWN
    assert merged(KNOWN, offered, signer_of(NEXT), NOW).roll == offered


@given(st.data())
def test_no_change_of_one_bit_gives_a_member_that_was_not_admitted(data):
    genuine = roll_of(A, B, C, charter=charter_of(A))
    wire = bytearray(msgspec.msgpack.encode(genuine))
    wire[data.draw(st.integers(0, len(wire) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    try:
        offered = msgspec.msgpack.decode(wire, type=Roll)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return
    roll = merged(Roll(), offered, ANCHOR, NOW).roll
    assert {(name, own.digest) for name, own in roll.passes.items()} <= {
        (it.name, it.digest) for it in (A, B, C)
    }
    assert roll.charter in (None, genuine.charter)
