"""The exported C and its sketch, built for an Uno and a Cortex-M4F, and run on emulators with the true plant."""

import re
import subprocess
from functools import cache

import numpy as np
import pytest
from loops import loop, needs

from ddrci import InvalidInput, Polytope, Problem, Result, plant, solve
from ddrci._benchmark.emulators import MPS2, UNO, emulate
from ddrci._filter.c_export import export_c

PENDULUM = plant("pendulum")


@cache
def pendulum(delay=0, rate=None, timed=True):
    log = PENDULUM.experiment(seed=0).replace(sample_time=0.05 if timed else None)
    limits = PENDULUM.state_limits, PENDULUM.input_limits, PENDULUM.disturbance
    return solve(Problem(log, *limits, delay=delay, rate_limits=rate and [rate]))


def run_on(board, result, true, steps, precision="float"):
    """A run that has passed the self-test, and kept to the header's figures."""
    for command in (board.compile, board.run):
        needs(command.split()[0])
    run = emulate(board, result, true, steps, precision)
    header = " ".join(run.header.replace("*", " ").split())
    assert run.self_test == 0 and run.stack <= int(re.search(r"(\d+) bytes of stack", header)[1])
    assert run.work.max() <= int(re.search(rf"up to ([\d,]+) {board.chip.unit}", header)[1].replace(",", ""))
    return run


@pytest.mark.parametrize(("board", "precision"), [(UNO, "float"), (MPS2, "float"), (MPS2, "double")])
def test_with_a_delay_the_pendulum_keeps_its_limits_though_each_call_takes_time(board, precision):
    run = run_on(board, pendulum(delay=1), PENDULUM, 150, precision)
    assert not run.statuses.any() and 0.27 < np.abs(run.y[:, 0]).max() <= 0.3 and np.abs(run.y[:, 1]).max() <= 2
    assert "delay=1" not in run.header


def test_without_a_delay_the_time_of_a_call_breaks_the_limit_and_the_header_warns_of_it():
    run = run_on(UNO, pendulum(), PENDULUM, 100)
    assert np.abs(run.y[:, 0]).max() > 0.3 and run.statuses.any() and "delay=1" in run.header


def test_a_rate_limit_fits_in_an_uno():
    run = run_on(UNO, pendulum(rate=0.8, timed=False), PENDULUM, 60)
    assert not run.statuses.any() and 0.27 < np.abs(run.y[:, 0]).max() <= 0.3 and np.abs(np.diff(run.u.T)).max() <= 0.8


@pytest.mark.parametrize(("board", "steps"), [(UNO, 30), (MPS2, 300)])
def test_two_inputs_and_four_states(board, steps):
    masses = plant("two_masses")
    run = run_on(board, loop("plain").result, masses, steps)
    assert not run.statuses.any() and 0.8 < (np.abs(run.y) / masses.state_limits).max() <= 1


def many_facets(count):
    angles = 2 * np.pi * np.arange(count) / count
    region = Polytope(np.c_[np.cos(angles), np.sin(angles)], np.ones(count))
    return Result(Problem.from_model(0.5 * np.eye(2), [[1], [0]], [2, 2], [1], [0.1, 0.1]), region, [[0, 0]])


@pytest.mark.parametrize(
    ("facets", "precision", "reason"), [(601, "float", "RAM"), (1501, "float", "flash"), (8, "double", "as float")]
)
def test_what_cannot_fit_does_not_compile(facets, precision, reason, tmp_path):
    export_c(many_facets(facets), tmp_path / "guard.c", precision)
    done = subprocess.run([needs("avr-gcc"), "-mmcu=atmega328p", "-c", "guard.c"], cwd=tmp_path, capture_output=True)
    assert done.returncode and re.search(f"#error .*{reason}", done.stderr.decode())


# What the sketch needs of an Arduino. Each look at this clock takes 100 µs, and it wraps early in the run.
ARDUINO = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
static unsigned long now = -120000UL;
static unsigned long micros() { return now += 100; }
static void delay(int) { exit(0); }
static struct { void begin(long) {} void println(const char *text) { puts(text); } } Serial;
"""
MAIN = "int main() { setup(); for (;;) loop(); }"


def test_the_sketch_builds_for_an_uno_as_cpp_with_no_table_in_ram(tmp_path):
    export_c(pendulum(delay=1), tmp_path / "guard.cpp", "float", sketch=True)
    (tmp_path / "main.cpp").write_text(ARDUINO + (tmp_path / "guard.ino").read_text() + MAIN)
    command = [needs("avr-g++"), "-mmcu=atmega328p", "-Os", "-std=gnu++11", "-Wall", "-Wextra", "-Werror"]
    subprocess.run([*command, "-c", "guard.cpp"], cwd=tmp_path, check=True)
    subprocess.run([*command, "main.cpp", "guard.o"], cwd=tmp_path, check=True)
    sections = subprocess.check_output(["avr-size", "-A", "guard.o"], cwd=tmp_path, text=True)
    assert ".progmem" in sections and not re.search(r"^\.(rodata|data|bss)\S* +[1-9]", sections, re.MULTILINE)


@pytest.mark.parametrize("delay", [0, 1])
def test_the_sketch_keeps_time_applies_each_input_when_it_should_and_stops_without_a_sensor(delay, tmp_path):
    export_c(pendulum(delay=delay), tmp_path / "guard.c", "float", sketch=True)
    sketch = (tmp_path / "guard.ino").read_text()
    sketch = sketch.replace("y[i] = NAN;", "y[i] = now + 120000 < 220000 ? 0 : NAN;")
    sketch = sketch.replace("wanted[k] = last[k];", "wanted[k] = last[k] + 0.001f, now += 7000;")
    sketch = sketch.replace("(void)u;", 'printf("%lu %f\\n", now + 120000, u[0]);')
    (tmp_path / "main.cpp").write_text(ARDUINO + sketch + MAIN)
    subprocess.run([needs("c++"), "-x", "c++", "main.cpp", "guard.c"], cwd=tmp_path, check=True)
    *lines, last = subprocess.check_output([tmp_path / "a.out"], text=True, timeout=60).splitlines()
    times, inputs = np.loadtxt(lines).T
    assert last == "The sensor is lost." and (np.diff(times[1:]) == 50_000).all()
    assert times[1] == 50_100 + 7000 * (1 - delay) and np.allclose(inputs[1:5], 0.001 * (np.arange(1, 5) - delay))


def test_an_edited_sketch_is_not_replaced(tmp_path):
    for _ in range(2):
        assert len(export_c(pendulum(), tmp_path / "guard.c", sketch=True).files) == 3
    (tmp_path / "guard.ino").write_text("mine")
    with pytest.raises(InvalidInput, match="your own work"):
        export_c(pendulum(delay=1), tmp_path / "guard.c", sketch=True)
    assert (tmp_path / "guard.ino").read_text() == "mine" and "GUARD_DELAY 0" in (tmp_path / "guard.h").read_text()
