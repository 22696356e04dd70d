"""`power_meter`, and the figures that are left to it."""

import pytest

from fognode.config.configuration import read_configuration
from protocol.errors import InputError

TOP = f'id = "a"\ncoordinator = "127.0.0.1:1"\ncoordinator_key = "{"ab" * 32}"\n'
PROXY = '[proxy]\nlisten = "127.0.0.1:2"\n'
SERVER = 'service = "127.0.0.1:3"\n'


def configured(folder, keys, tables=PROXY + SERVER):
    (path := folder / "node.toml").write_text(f"{TOP}{keys}\n{tables}")
    return read_configuration(path)


@pytest.mark.parametrize(
    ("keys", "unknown", "can_sleep"),
    [
        ("", set(), True),
        ('power_meter = "rapl"', {"static_w", "dynamic_j", "sleep_w"}, False),
        ('power_meter = ["./watts"]\nstatic_w = 0\nsleep_w = 0', {"dynamic_j"}, True),
    ],
)
def test_only_what_is_left_out_is_left_to_a_meter(folder, keys, unknown, can_sleep):
    config = configured(folder, f"can_sleep = true\n{keys}")
    assert config.services["default"].stated.unknown_power == unknown
    assert config.profiles["default"].site.can_sleep == can_sleep


def test_a_meter_is_read_for_the_first_of_its_services_that_has_a_server(folder):
    own = {
        "far": 'cloud = "127.0.0.1:4"\n',
        "b": SERVER,
        "c": SERVER,
        "d": SERVER + 'power_meter = "nvidia"\n',
    }
    tables = [f'[[services]]\nname = "{name}"\npath_prefix = "/{name}"\n{own[name]}' for name in own]
    config = configured(folder, 'power_meter = "http://u:hunter2@plug/meter/0"', PROXY + "".join(tables))
    assert [name for name, service in config.services.items() if service.meter] == ["b", "d"]
    [warning] = config.warnings
    assert "'b' and 'c' have the same power_meter" in warning and "hunter2" not in warning


@pytest.mark.parametrize("place", ["", PROXY + '[[services]]\nname = "b"\n' + SERVER])
@pytest.mark.parametrize(
    "line",
    [
        'power_meter = "plug/cm?password=hunter2"',
        'power_meter = "http://plug/cm?password=hunter2',
        'power_meter = ["ipmitool", "-P", "hunter2"',
        "power_meter = ipmitool -P hunter2",
        "  power_meter=['ipmitool' '-P', 'hunter2']",
        'power_meter = [\n  "ipmitool",\n  "-P" "hunter2",\n]',
        'power_meter = ["ipmitool", "-P", 1234.2]',
        'power_meter = [["ipmitool", "-P", "hunter2"]]',
        'power_meter = {password = "hunter2"}',
        "power_meter = []",
    ],
)
def test_a_bad_meter_is_named_and_its_password_is_not(folder, place, line):
    with pytest.raises(InputError, match=r"power_meter|at line") as error:
        configured(folder, place + line, "")
    assert "hunter2" not in str(error.value) and "1234.2" not in str(error.value)
