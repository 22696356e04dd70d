import itertools

import pytest

from coordinator.membership.directory import FORGET_SECONDS, Directory
from protocol.codec import Refused
from protocol.joining import Announce, Card

KEYS = {name: name.encode() * 32 for name in "abc"}


@pytest.fixture
def ask():
    directory, clock = Directory(0), itertools.count()
    directory.enrol(KEYS)

    def announce(name, chosen="", linked="", is_open=True, mark="", at=0, key=None):
        card = Card(key=key or KEYS[name], address=f"{name}:1", certificates=())
        held = {each: KEYS[each] for each in linked}
        said = Announce(card=card, chosen=tuple(chosen), open=is_open, linked=held, roster_mark=mark)
        return directory.answer(name, said, at + next(clock))

    announce.enrol = directory.enrol
    return announce


def test_one_choice_links_both_ends_unless_the_other_has_stated_its_links(ask):
    ask("b")
    ask("c", chosen="b", is_open=False)
    assert ask("a", chosen="bc").cards.keys() == {"b"}
    assert ask("b").cards.keys() == {"a", "c"}
    assert ask("c", chosen="b", is_open=False).cards.keys() == {"b"}


def test_the_roster_is_sent_only_when_it_has_changed(ask):
    mark = ask("a").roster_mark
    assert ask("a", mark=mark).roster is None
    ask("b")
    assert ask("a", mark=mark).roster == {"a": "a:1", "b": "b:1"}


def test_a_new_coordinator_lets_sites_keep_links_to_members_until_they_are_long_silent(ask):
    assert ask("a", chosen="b", linked="b").awaited == ("b",)
    ask("b")
    late = ask("a", chosen="b", linked="b", at=FORGET_SECONDS)
    assert (late.cards, late.awaited, late.removed) == ({}, (), ())


def test_a_site_whose_key_is_withdrawn_or_replaced_is_removed(ask):
    ask("b", chosen="a")
    ask("c", chosen="a")
    ask.enrol({"a": KEYS["a"], "c": b"x" * 32})
    answer = ask("a", chosen="bc", linked="bc")
    assert (answer.cards, answer.awaited, sorted(answer.removed)) == ({}, (), ["b", "c"])
    with pytest.raises(Refused):
        ask("a", key=KEYS["b"])
