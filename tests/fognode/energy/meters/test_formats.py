"""What plugs and exporters answer, in the shapes that their makers give."""

import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fognode.energy.meters import MeterError
from fognode.energy.meters.plugs import plug_reading
from fognode.energy.meters.prometheus import MOST_SERIES, page_reading

SWITCH = {"id": 0, "output": True, "apower": 41.5, "aenergy": {"total": 2.5, "by_minute": [1, 2, 3]}}
METER = {"power": 30, "overpower": 0, "is_valid": True, "counters": [1, 2, 3], "total": 100}
EMETER = {"power": 30, "is_valid": True, "total": 100, "total_returned": 0}

PAGE = b"""ipmi_dcmi_power_consumption_watts 212
# TYPE scaph_host_power_microwatts gauge
scaph_host_power_microwatts 4.25e7
scaph_host_power_microwatts_max 9e9
# TYPE scaph_host_energy_microjoules counter
scaph_host_energy_microjoules 3000000
DCGM_FI_DEV_POWER_USAGE{gpu="0",modelName="A {b} \\"c\\", d"} 60.5 1700000000000
DCGM_FI_DEV_POWER_USAGE{gpu="1",modelName="A"} 39.5\r
# TYPE DCGM_FI_DEV_TOTAL_ENERGY_CONSUMPTION counter
DCGM_FI_DEV_TOTAL_ENERGY_CONSUMPTION{gpu="0"} 7000
kepler_node_cpu_joules_total{path="a",zone="package"} 100
kepler_node_cpu_joules_total{path="b",zone="package"} 50
kepler_node_cpu_joules_total{path="c",zone="core"} 70
pdu_milliwatts 1500
pdu_kilowatt_hours_total 2
# TYPE battery_joules gauge
battery_joules 5
# TYPE odd_watts counter
odd_watts 5
broken_watts{a="1"} many
go_threads 7
"""


def tasmota(**energy):
    return {"StatusSNS": {"Time": "2026-01-01T00:00:00", "ENERGY": energy}}


@pytest.mark.parametrize(
    ("status", "reading"),
    [
        (SWITCH, (41.5, 9000)),
        ({"sys": {"uptime": 5}, "input:0": {"id": 0}, "switch:0": SWITCH, "pm1:0": SWITCH}, (83, 18000)),
        ({"id": 0, "act_power": 20, "aprt_power": 25}, (20, None)),
        ({"em:0": {"a_act_power": 1, "total_act_power": 3}, "switch:0": SWITCH}, (44.5, None)),
        (METER, (30, 6000)),
        (EMETER, (30, 360_000)),
        ({"relays": [{"ison": True}], "meters": [METER, METER]}, (60, 12000)),
        ({"emeters": [EMETER], "total_power": 30}, (30, 360_000)),
        (tasmota(Total=0.002, Power=12, ApparentPower=20), (12, 7200)),
        (tasmota(Total=[0.001, 0.002], Power=[12, 3]), (15, 10800)),
        (SWITCH | {"apower": -3}, (-3, 9000)),
    ],
)
def test_a_plug_is_read_in_watts_and_joules(status, reading):
    assert plug_reading(json.dumps(status).encode()) == (pytest.approx(reading), False)


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("<html>", "not answer in JSON"),
        pytest.param("[" * 50_000, "not answer in JSON", id="nested"),
        ([1], "no power in it"),
        ({"id": 0, "output": True}, "this model measures power"),
        (SWITCH | {"apower": None}, "no number"),
        (SWITCH | {"apower": True}, "no number"),
        (tasmota(Power=[]), "no number"),
        (METER | {"is_valid": False}, "not valid"),
        ({"WARNING": "Need user=<username>&password=<password>"}, "&user=admin&password=PASSWORD"),
    ],
)
def test_an_answer_with_no_reading_is_never_taken_for_zero(body, fault):
    with pytest.raises(MeterError, match=fault):
        plug_reading((body if isinstance(body, str) else json.dumps(body)).encode())


@pytest.mark.parametrize(
    ("metric", "labels", "reading"),
    [
        ("ipmi_dcmi_power_consumption_watts", {}, (212, None)),
        ("scaph_host_power_microwatts", {}, (42.5, None)),
        ("scaph_host_energy_microjoules", {}, (None, 3)),
        ("DCGM_FI_DEV_POWER_USAGE", {}, (100, None)),
        ("DCGM_FI_DEV_POWER_USAGE", {"gpu": "1", "modelName": "A"}, (39.5, None)),
        ("DCGM_FI_DEV_TOTAL_ENERGY_CONSUMPTION", {}, (None, 7)),
        ("kepler_node_cpu_joules_total", {"zone": "package"}, (None, 150)),
        ("pdu_milliwatts", {}, (1.5, None)),
        ("pdu_kilowatt_hours_total", {}, (None, 7.2e6)),
    ],
)
def test_a_metric_is_summed_in_the_unit_of_its_name(metric, labels, reading):
    assert page_reading(PAGE, metric, labels) == pytest.approx(reading)


@pytest.mark.parametrize(
    ("metric", "labels", "fault"),
    [
        ("scaph_host_power", {}, "include ipmi_dcmi_power_consumption_watts, scaph_host_power_microwatts,"),
        ("kepler_node_cpu_joules_total", {}, 'overlap.*{zone="package"}'),
        ("kepler_node_cpu_joules_total", {"zone": "pkg"}, "it has zone='core', zone='package'"),
        ("go_threads", {}, "no unit"),
        ("battery_joules", {}, "not a running total"),
        ("odd_watts", {}, "counter of watts"),
        ("broken_watts", {}, "text format"),
    ],
)
def test_a_metric_that_cannot_be_used_says_what_can(metric, labels, fault):
    with pytest.raises(MeterError, match=fault):
        page_reading(PAGE, metric, labels)


def test_a_metric_of_every_process_is_refused():
    with pytest.raises(MeterError, match="whole host"):
        page_reading(b"a_watts 1\n" * (MOST_SERIES + 1), "a_watts", {})


@given(st.text('{}",= \t\\#a1e.-', max_size=12))
def test_a_damaged_line_raises_nothing_but_a_meter_error(rest):
    for start in ("a_watts ", "a_watts{", 'a_watts{a="b"} 1 '):
        with contextlib.suppress(MeterError):
            page_reading((start + rest).encode(), "a_watts", {})
