from fognode.discovery.nearest import PATIENCE_SECONDS, Nearest


def probed(nearest, rtt_ms, now):
    nearest.set_roster({name: f"{name}:1" for name in rtt_ms})
    for name, value in rtt_ms.items():
        nearest.add(name, value, now)
    return nearest.choose(2, now)


def test_it_chooses_the_nearest_that_answer_and_changes_only_for_a_clear_gain():
    nearest, known = Nearest("own", (), 0), {"a": 20, "b": 30, "c": 40, "d": None}
    assert probed(nearest, known, 0) == ("a", "b")
    assert probed(nearest, known | {"e": 25}, 1) == ("a", "b")
    assert probed(nearest, known | {"f": 10}, 2) == ("a", "f")


def test_a_silent_site_is_kept_through_a_restart_and_then_replaced():
    nearest = Nearest("own", (), 0)
    assert probed(nearest, {"a": 10, "b": 20, "c": 90}, 0) == ("a", "b")
    assert probed(nearest, {"a": None, "b": 20, "c": 90}, PATIENCE_SECONDS - 1) == ("a", "b")
    assert probed(nearest, {"a": None, "b": 20, "c": 90}, PATIENCE_SECONDS + 1) == ("b", "c")


def test_sites_on_one_lan_spread_their_choices():
    names = [f"site-{number}" for number in range(60)]
    choices = [probed(Nearest(own, (), 0), dict.fromkeys(names, 0.3), 0) for own in names]
    assert all(own not in chosen for own, chosen in zip(names, choices, strict=True))
    assert max(sum(name in chosen for chosen in choices) for name in names) <= 8
