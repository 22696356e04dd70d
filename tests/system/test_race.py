"""The race of `benchmarks/`, cut to a few seconds, so that it keeps running. Its times are not judged."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.race.courses import DEADLINES, course_of
from benchmarks.race.deadline_tuning import (
    Limits,
    balancers,
    best_limits,
    best_script,
    scripted,
    share_in_time,
)


@pytest.mark.parametrize("kind", ["pool", "paths", "uploads", "chat"])
def test_the_race_runs_and_nobody_loses_a_request(haproxy, kind):
    short = ["--kinds", kind, "--loads", "0.3", "--warm-up", "1", "--seconds", "2"]
    printed = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.race", *short],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"ENVOY": "absent", "TRAEFIK": "absent"},
        text=True,
    )
    assert re.search(rf"\| {kind} \| 0\.3 \|( \d+( \(\d+\))? / \d+ \|){{2}} \d+\.\d\d \|", printed), printed


@pytest.mark.quick
def test_deadline_courses_overload_and_tuned_rivals_beat_poor_settings():
    for kind in DEADLINES:
        course = course_of(kind, 0.65, 1)
        workload = course.workload(0, 60)
        work, _ = np.histogram(workload.time, bins=12, range=(0, 60), weights=workload.work)
        loads = work / 5 / sum(site.service_rate for site in course.scenario.sites)
        assert loads.min() < 0.5 < 1.1 < loads.max(), kind

    course = course_of("all at once", 0.85, 1)
    trial, race = course.workload(8, 7, trial=True), course.workload(5, 30)
    (mode, limits), script = best_limits(course, trial), best_script(course, trial)
    for tuned, poor in [
        (balancers(course, mode, limits), balancers(course, mode, Limits(64, 64))),
        (scripted(course, script), scripted(course, script._replace(threshold=16))),
    ]:
        assert share_in_time(course, tuned, race) > share_in_time(course, poor, race) + 0.05
