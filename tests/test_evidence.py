"""Thinning, estimated bounds and the test for a missing state, each judged against the plant that made the log."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from ddrci import Data, Error, InvalidInput, NotInformative, Problem, inspect_log, plant, read_log, solve
from ddrci._benchmark.bench_estimates import can_leave, noisy_log, sweep
from ddrci._identify.estimates import estimate_bound
from ddrci._identify.hidden_states import hidden_state
from ddrci._identify.thinning import thin
from ddrci.fit import regressors, smallest_bound
from ddrci.plants import Plant

CART = Plant(
    A=np.array([[1, 0.1], [0, 1]]),
    B=np.array([[0.005], [0.1]]),
    state_limits=np.array([0.5, 0.8]),
    input_limits=np.array([2.0]),
    disturbance=np.array([0.001, 0.001]),
    T=600,
    feedback=np.array([[-2.0, -2.0]]),
)
SERVO = replace(CART, A=np.array([[1, 0.09], [0, 0.82]]), B=np.array([[0.04], [0.73]]), feedback=np.array([[-1, -0.2]]))


def held(rig, every):
    """A, B and the disturbance's half-widths for `every` samples with the input held."""
    powers = [np.linalg.matrix_power(rig.A, j) for j in range(every + 1)]
    return powers[-1], sum(powers[:-1]) @ rig.B, sum(np.abs(powers[:-1])) @ rig.disturbance


def states_of(data):
    return np.vstack([data.X.T, data.X_plus[:, -1]])


def sensed(data, rows=slice(1), noise=0.001):
    """The log with only some states, read through noisy sensors."""
    y = states_of(data)[:, rows]
    return Data(y + np.random.default_rng(1000).uniform(-noise, noise, y.shape), data.U.T)


def first_order(u, noise=0.0, delay=0, pole=0.9):
    w = np.random.default_rng(1).uniform(-noise, noise, len(u))
    return Data(lfilter([0] * (1 + delay) + [1], [1, -pole], u) + lfilter([0, 1], [1, -pole], w), u)


# Thinning


@pytest.mark.parametrize("bound", ["true", "auto"])
def test_a_thinned_log_gives_a_sound_and_large_set(bound):
    A, B, w = held(CART, 5)
    data = thin(CART.experiment(), 5)[0]
    result = solve(Problem(data, CART.state_limits, CART.input_limits, w if bound == "true" else bound))
    assert not can_leave(result, A, B, w)
    assert result.volume > 0.9 * 1.6


RANDOM = np.random.default_rng(0).uniform(-1, 1, 600)
INPUTS = {
    "random": RANDOM,
    "held for 4": np.repeat(RANDOM[:150], 4),
    "held for 50": np.repeat(RANDOM[:12], 50),
    "period 3": np.resize([1.0, 0.0, -0.3], 600),
}


@pytest.mark.parametrize("every", [2, 7])
@pytest.mark.parametrize("name", INPUTS)
def test_windows_are_exact_whatever_the_input(name, every):
    data = thin(first_order(INPUTS[name]), every)[0]
    assert data.T + every == 600
    fit = np.linalg.lstsq(regressors(data), data.X_plus[0], rcond=None)[0]
    assert smallest_bound(data) < 1e-12
    assert fit[:2] == pytest.approx([0.9**every, 10 * (1 - 0.9**every)])


def test_runs_with_constant_inputs_need_no_variations():
    data = thin(Data.join(first_order(np.full(20, level)) for level in (1.0, -2.0)), 5)[0]
    assert data.T == 30 and not len(data.variations) and smallest_bound(data) < 1e-12


def test_inputs_that_say_nothing_of_a_held_one_are_refused():
    one_sine = first_order(np.sin(0.3 * np.arange(500)), noise=0.01)
    pure_feedback = replace(CART, input_limits=np.zeros(1)).experiment()
    for data in (one_sine, pure_feedback):
        with pytest.raises(NotInformative):
            smallest_bound(thin(data, 5)[0])


def test_a_long_log_stays_within_memory_and_keeps_its_worst_window():
    log = first_order(np.random.default_rng(0).uniform(-1, 1, 250_000), noise=0.01)
    log = log.replace(X_plus=log.X_plus + 5 * (np.arange(log.T) == log.T - 1))
    tracemalloc.start()
    data, first = thin(log, 60)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 250e6 and data.T <= 2000 and first[-1] == log.T - 60


def test_very_long_steps_use_held_windows_or_are_refused():
    data = thin(first_order(np.repeat(RANDOM[:12], 500), pole=0.999), 400)[0]
    assert not len(data.variations) and smallest_bound(data) < 1e-9
    with pytest.raises(InvalidInput, match="every=121 or less"):
        thin(first_order(RANDOM), 400)


def test_parameters_cannot_be_thinned():
    with pytest.raises(InvalidInput, match=r"\(load\) cannot be thinned"):
        thin(Data(RANDOM, RANDOM, parameters=RANDOM, parameter_names=["load"]), 2)


@pytest.mark.parametrize("every", [2, 5, 10, 30])
def test_a_pendulum_without_its_speed_is_never_certified_by_thinning(every):
    data = thin(sensed(plant("pendulum").experiment(every, T=1000)), every)[0]
    for bound in ("auto", 1.2 * smallest_bound(data)):
        with pytest.raises(NotInformative):
            Problem(data, [0.3], [1.5], bound)


def test_feedback_between_the_steps_does_not_pass_for_stability():
    data = thin(plant("pendulum").experiment(T=1000), 25)[0]
    assert smallest_bound(data)[0] < 0.3
    for bound in ("auto", 1.2 * smallest_bound(data)):
        with pytest.raises(NotInformative, match="under feedback"):
            Problem(data, [0.3, 2], [1.5], bound)


def test_strong_feedback_does_not_hide_the_disturbance():
    rig = Plant(np.eye(1), np.eye(1), np.ones(1), np.full(1, 0.1), np.ones(1), 2000, -0.9 * np.eye(1))
    data = thin(rig.experiment(), 4)[0]
    estimate = estimate_bound(data, False)
    assert smallest_bound(data) < 1.5 and estimate.smallest > 3 and estimate.bound > 4


def test_a_missing_state_in_open_loop_is_covered_as_held_inputs_drive_it():
    rig = replace(SERVO, A=np.array([[0.95, 0.09], [0, 0.82]]), feedback=np.zeros((1, 2)))
    data = thin(sensed(rig.experiment(T=2000)), 5)[0]
    A, B, _ = held(rig, 5)
    x, u = np.zeros((301, 2)), np.random.default_rng(0).choice([-2.0, 2.0], (300, 1))
    for k in range(300):
        x[k + 1] = A @ x[k] + B @ u[k]
    in_use = Data(x[:, 0], u)
    needed = smallest_bound(in_use.select(np.abs(in_use.X[0]) < data.X.max()))
    assert smallest_bound(data) < needed < estimate_bound(data, False).bound


# Estimated bounds


@pytest.mark.parametrize("T", [20, 50, 1000])
def test_estimated_bounds_give_no_false_sets(T):
    counts = sweep("double_integrator", T, logs=2)
    assert counts == {"sound": 2}


@pytest.mark.parametrize("name", ["double_integrator", "pendulum", "two_masses"])
def test_the_default_margin_covers_the_true_bound(name):
    rig = plant(name)
    bounds = [estimate_bound(noisy_log(rig, T, seed), False).bound for T in (20, 50, 200) for seed in range(6)]
    assert np.mean(bounds >= rig.disturbance) >= 0.95


@pytest.mark.parametrize("T", [3, 9])
def test_a_short_log_is_refused(T):
    with pytest.raises(NotInformative, match="too short"):
        Problem(plant("double_integrator").experiment(T=T), [2, 2], [2], "auto")


def test_the_risk_bounds_how_often_fresh_steps_exceed_the_smallest_bound():
    rig = plant("pendulum")
    estimates = [estimate_bound(rig.experiment(seed, 100), False) for seed in range(10)]
    assert np.mean([1 - each.smallest / rig.disturbance < each.risk for each in estimates]) >= 0.9


# A missing state


@pytest.mark.parametrize("T", [40, 1000])
def test_a_missing_state_is_found(T):
    for rig, rows in ((SERVO, slice(1)), (plant("pendulum"), slice(1)), (plant("two_masses_one_input"), slice(2))):
        assert "missing" in hidden_state(sensed(rig.experiment(T=T), rows))


@pytest.mark.parametrize("delay", [1, 6, 25])
@pytest.mark.parametrize("name", ["random", "held for 50"])
def test_dead_time_is_found(name, delay):
    assert "dead time" in hidden_state(first_order(INPUTS[name], noise=0.01, delay=delay))


def test_a_glitch_does_not_hide_a_missing_state():
    data = sensed(SERVO.experiment())
    assert hidden_state(Data(states_of(data) + 99 * (np.arange(601) == 80)[:, None], data.U.T))


@pytest.mark.parametrize("T", [12, 50, 300])
@pytest.mark.parametrize("name", ["double_integrator", "pendulum", "two_masses"])
def test_no_state_is_missed_in_a_whole_log(name, T):
    rig, rng = plant(name), np.random.default_rng(T)
    data = rig.experiment(T, T)
    x = states_of(data)
    glitches = np.isin(np.arange(T + 1), rng.integers(0, T, 3))[:, None] * np.eye(data.n)[0]
    logs = [data, replace(rig, disturbance=0 * rig.disturbance).experiment(T=T), sensed(data, slice(None), 0.03)]
    logs += [Data(changed, data.U.T) for changed in (x + 100, x.round(2), x + glitches, x - 999 * glitches)]
    assert [hidden_state(log) for log in logs] == [None] * len(logs)


# The recorded cases


def read_case(path, every=1):
    names = path.read_text().partition("\n")[0].split(",")
    return read_log(path, [name for name in names if name[0] != "u"], [name for name in names if name[0] == "u"], every)


def test_only_the_sensor_cases_miss_a_state(shared):
    for path in (shared / "cases").rglob("*.csv"):
        assert (hidden_state(read_case(path)) is not None) == (path.parent.name == "sensors"), path.name


def test_the_fast_cart(shared):
    A, B, w = held(CART, 5)
    result = solve(Problem(read_case(shared / "cases" / "fast_cart.csv", 5), [0.5, 0.8], [2], w))
    assert result.volume > 0.9 * 1.6 and not can_leave(result, A, B, w)


def test_the_recorded_pendulum_is_not_thinned(shared):
    path = shared / "cases" / "sensors" / "pendulum.csv"
    report = inspect_log(read_case(path))
    assert report.suggested_every is None and "--every" not in repr(report)
    for every in (1, 3, 30):
        with pytest.raises(Error, match="missing|too unstable"):
            solve(Problem(read_case(path, every), [0.3], [1.5], "auto", margin=1.1))


def test_the_motor_needs_the_same_bound_from_any_row(shared):
    for row in (0, 1):
        data = read_log(shared / "logs" / "dcmotor_prbs.csv", "y", "u", 2, rows=(row, None))
        assert smallest_bound(data, True) == pytest.approx(27.3, abs=0.05)
