"""The guard in loops that are not ideal: bad samples, kicks, a noisy sensor beside a PID, and a late takeover."""

from functools import cache

import numpy as np
import pytest
from loops import loop

from ddrci import Data, InvalidInput, Problem, Result, SafetyFilter, plant, solve
from ddrci._benchmark.bench_filter import FAULTS, peak
from ddrci._benchmark.sensor_plants import SENSOR_PLANTS, SensorPlant, experiment

PENDULUM = plant("pendulum")


@cache
def rig(name):
    if name == "measured":
        true = SensorPlant(
            PENDULUM.A, PENDULUM.B, *(np.array(each) for each in ([0.3, 2], [1.5], [1e-3, 0.01], [0, 0]))
        )
        return true, solve(PENDULUM.problem())
    true, memory = SENSOR_PLANTS[name], 3 if name == "dead_time" else 1
    return true, solve(Problem(experiment(true), true.output_limits, true.input_limits, "auto", memory=memory))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", ["measured", "pendulum", "servo"])
def test_one_bad_sample_breaks_no_limit(name, fault):
    true, result = rig(name)
    guard = SafetyFilter(result, strict=False, realtime=fault != "a zero")
    assert 0.9 < max(peak(true, guard, seed, FAULTS[fault]) for seed in range(8)) <= 1


@pytest.mark.parametrize(("name", "kick"), [("measured", 0.5), ("pendulum", 0.4), ("servo", 2)])
def test_a_kick_is_met_about_as_well_as_by_a_guard_that_believes_everything(name, kick, monkeypatch):
    true, result = rig(name)

    def peaks():
        return np.array([peak(true, SafetyFilter(result, strict=False, realtime=True), s, kick=kick) for s in range(8)])

    wary = peaks()
    monkeypatch.setattr("ddrci._filter.misses.MOST_DISTRUSTED", 0)
    credulous = peaks()
    assert credulous.max() > 1 and (wary <= 1.05 * credulous).all()


def test_a_wrapped_reading_stays_out_of_the_memory_and_a_lasting_one_is_believed_and_then_forgotten():
    result = rig("servo")[1]
    for guard in (SafetyFilter(result, strict=False), result.controller(strict=False)):
        counts = []
        for y in [0, 393, 0, *[393] * 5, 0, 0]:
            u = guard(y, 0) if isinstance(guard, SafetyFilter) else guard(y)
            guard.applied(0)
            counts.append(guard.distrusted)
            assert abs(u) < 0.05 or (y == 393 and not guard.distrusted)
        assert counts == [0, 1, 0, 1, 2, 3, 0, 0, 0, 0]


def test_with_no_reading_yet_the_input_is_the_last_one_known():
    guard = SafetyFilter(loop("offset").result, strict=False)
    assert guard([np.nan, 0], 0) == guard.result.operating_point[1] and guard.status == "missing"
    guard.applied(-40.5)
    assert guard({"x1": np.inf, "x2": 0}, 0) == -40.5 and guard.distrusted == 2 and guard.state is None
    with pytest.raises(InvalidInput, match="NaN"):
        guard.applied(np.nan)


def test_an_approach_rate_calms_the_input_beside_a_pid_and_costs_little_room():
    true, result = rig("servo")

    def settled(**options):
        guard, rng, x, total, last, run = (
            SafetyFilter(result, **options),
            np.random.default_rng(0),
            np.zeros(2),
            0,
            0,
            [],
        )
        for _ in range(300):
            (y,) = true.measure(x, rng)
            wanted = 1.05 - y + total - (y - last)
            u = guard(y, wanted)
            total, last, x = total + 0.2 * (1.05 - y) + 0.5 * (u.item() - wanted), y, true.step(x, u, rng)
            run.append([x[0], u.item()])
        angle, u = np.array(run)[150:].T
        assert np.array(run)[:, 0].max() <= 1
        return angle.mean(), np.diff(u).std() / 2

    (_, chatter), (rest, calm) = settled(), settled(approach_rate=0.15)
    assert calm < min(0.04, chatter / 2) and rest > 0.95


@pytest.mark.parametrize("rate", [0, -0.1, 1.5, np.nan, "slow", True, [0.1]])
def test_a_bad_approach_rate_is_refused(rate):
    with pytest.raises(InvalidInput, match="approach_rate"):
        SafetyFilter(loop("offset").result, approach_rate=rate)


def test_a_history_is_refused_until_it_covers_the_dead_time():
    true, result = rig("dead_time")
    running, rng, x, y, u = SafetyFilter(result), np.random.default_rng(0), np.zeros(4), [], []
    for _ in range(60):
        y.append(true.measure(x, rng))
        u.append(running(y[-1], rng.choice([-1.0, 1.0])))
        x = true.step(x, u[-1], rng)
    guard, needed = SafetyFilter(result), result.problem.memory_filter.startup
    for steps in range(1, max(3, needed)):
        with pytest.raises(InvalidInput, match="too short"):
            guard.reset((y[-steps - 1 : -1], u[-steps - 1 : -1]))
    guard.reset((y[-needed - 1 : -1], u[-needed - 1 : -1]))
    guard(y[-1], 0)
    assert np.allclose(guard.state, running.state, atol=0.02)


def test_under_a_delay_a_pair_holds_the_inputs_as_chosen_and_a_log_as_they_acted():
    true = loop("memory")
    late = true.delayed()
    late.result = solve(true.result.problem.replace(delay=1))
    running = SafetyFilter(late.result)
    y, u = late.run(lambda y, wanted, draws: running(y, wanted), 100)
    late.check_limits(y, u)
    for history in ((y, u[:-1]), Data(y[1:], u[:-1])):
        guard = SafetyFilter(late.result)
        guard.reset(history)
        if isinstance(history, Data):
            guard.applied(u[-2])
        guard(y[-1], 0)
        assert np.allclose(guard.state, running.state) and guard.miss <= 1


@pytest.mark.parametrize("realtime", [False, True])
def test_60_states_and_30_inputs(realtime):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(60, 60)), rng.normal(size=(60, 30)) / 5
    A *= 0.9 / np.abs(A).sum(axis=1, keepdims=True)
    problem = Problem.from_model(A, B, [1] * 60, [1] * 30, [0.01] * 60)
    guard, x = SafetyFilter(Result(problem, [1] * 60, np.zeros((30, 60))), realtime=realtime), np.zeros(60)
    for _ in range(20):
        x = A @ x + B @ guard(x, rng.normal(size=30)) + rng.choice([-0.01, 0.01], 60)
        assert np.abs(x).max() <= 1
    assert np.abs(x).max() > 0.97 and guard.fallbacks == 0
