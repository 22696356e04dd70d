"""The flags of `fogward join` that concern energy."""

import pytest

from fogward.provisioning.energy import energy_settings, may_hold_password
from protocol.errors import InputError


@pytest.mark.parametrize(
    ("meter", "setting", "is_private"),
    [
        ("rapl", "rapl", False),
        ("http://plug/cm?cmnd=Status%208", None, False),
        ("http://plug/cm?cmnd=Status%208&user=admin&password=x", None, True),
        ("http://admin:x@plug/meter/0", None, True),
        (
            "sh -c 'cat a | head -1; true' $HOME \\;",
            ("sh", "-c", "cat a | head -1; true", "$HOME", ";"),
            True,
        ),
        ("curl http://plug/watts?a=1&b=2", ("curl", "http://plug/watts?a=1&b=2"), True),
    ],
)
def test_a_meter_is_a_name_a_url_or_a_command(meter, setting, is_private):
    settings = energy_settings(meter, None, None, None)
    assert settings == {"power_meter": setting or meter}
    assert may_hold_password(settings) == is_private


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        ((None, "stop hunter2", None), "give both"),
        ((None, "stop 'hunter2", "start"), "--on-sleep has an open quote"),
        ((None, "stop", " "), "--on-wake names no program"),
        ((None, "stop hunter2 && sync", "start"), "no shell"),
        ((None, "stop hunter2; sync", "start"), "no shell"),
        (("ftp://admin:hunter2@plug", None, None), "--power-meter is no kind of meter"),
    ],
)
def test_a_bad_flag_is_named_and_never_quoted(flags, fault):
    with pytest.raises(InputError, match=fault) as caught:
        energy_settings(*flags, None)
    assert "hunter2" not in str(caught.value)
