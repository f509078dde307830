"""Memory and `solve_log`, against the plants that made the logs."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from ddrci import (
    Data,
    Inconsistent,
    Infeasible,
    InvalidInput,
    NotInformative,
    Problem,
    SafetyFilter,
    plant,
    read_log,
    solve,
    solve_log,
)
from ddrci._benchmark.memory import peak_and_miss
from ddrci._benchmark.sensor_plants import (
    ROTARY,
    SENSOR_PLANTS,
    SensorPlant,
    delayed,
    experiment,
    reckless_run,
    rotary_experiment,
)
from ddrci._identify.memory import add_memory
from ddrci._identify.regression import least_squares
from ddrci._identify.thinning import thin

SERVO = SENSOR_PLANTS["servo"]
LIMITS = {"x1": 1}, {"u1": 1}


@cache
def servo_log(T=600):
    return experiment(SERVO, seed=3, T=T)


def assert_safe_and_bold(true, result, seed=0, steps=200):
    peak, miss = peak_and_miss(true, result, seed, steps)
    assert 0.9 < peak < 1
    assert miss < 1


@pytest.mark.parametrize(
    ("true", "hidden", "seed"),
    [(SERVO, 1, 11), (SENSOR_PLANTS["pendulum"], 1, 12), (SENSOR_PLANTS["flexible"], 2, 13), (delayed(2), 2, 14)],
    ids=["servo", "pendulum", "flexible", "dead time"],
)
def test_a_reckless_run_nears_the_limit_and_never_passes_it(true, hidden, seed):
    problem = Problem(experiment(true, seed), true.output_limits, true.input_limits, memory="auto")
    assert problem.memory == hidden
    assert_safe_and_bold(true, solve(problem), seed)


def test_several_runs_far_from_zero():
    runs = [experiment(SERVO, seed, T=150) for seed in range(4)]
    log = Data.join(run.replace(X_plus=run.X_plus + 500, X=run.X + 500, U=run.U - 20) for run in runs)
    result = solve_log(log, {"x1": (499, 501)}, {"u1": (-21, -19)})
    assert (result.problem.memory, result.problem.offset) == (1, True)
    assert log.T - 4 * result.problem.memory_filter.startup == result.problem.data.T
    guard = SafetyFilter(result)
    assert 0.9 < np.abs(reckless_run(SERVO, lambda y, u: guard(y + 500, u - 20) + 20, steps=200)).max() < 1


def test_two_inputs_of_which_one_is_late():
    A, B = np.array([[0.8, 0.3], [0, 0]]), np.array([[0.2, 0], [0, 1]])
    true = SensorPlant(A, B, np.ones(1), np.ones(2), np.array([0.005, 0]), np.array([0.002]))
    result = solve(Problem(experiment(true, T=500), 1, 1, memory="auto"))
    assert result.problem.memory == 1
    assert_safe_and_bold(true, result)


@pytest.mark.parametrize(("name", "T"), [("double_integrator", 20), ("pendulum", 300), ("two_masses", 300)])
@pytest.mark.parametrize("every", [1, 2])
def test_a_whole_state_gets_no_memory(name, T, every):
    assert add_memory(thin(plant(name).experiment(T=T), every)[0], "auto")[0] is None


def test_a_plant_without_inputs():
    rng, x = np.random.default_rng(0), np.zeros(500)
    for t in range(2, 500):
        x[t] = 0.5 * x[t - 1] - 0.8 * x[t - 2] + rng.uniform(-0.01, 0.01)
    problem = Problem(Data(x, None), 0.2, None, memory="auto")
    assert problem.memory == 1
    assert 0.01 < problem.estimate.bound[0] < 0.015


def test_a_log_without_noise_gets_its_exact_order_and_no_more():
    log = experiment(SERVO._replace(disturbance=np.zeros(2), sensor_noise=np.zeros(1)), T=300)
    memory, filtered = add_memory(log, "auto")
    assert memory.size == 1
    assert np.abs(least_squares(filtered, False).residuals).max() < 1e-5
    with pytest.raises(NotInformative, match="only repeat"):
        add_memory(log, 3)


def slow_experiment(every, steps):
    """The true rotary pendulum with its input really held, and the effect of that input."""
    A = np.linalg.matrix_power(ROTARY.A, every)
    B = sum(np.linalg.matrix_power(ROTARY.A, j) for j in range(every)) @ ROTARY.B
    pushes = np.sqrt(every) * ROTARY.disturbance  # Of the same variance as their sum over a step
    return experiment(ROTARY._replace(A=A, B=B, disturbance=pushes), T=steps), B


def test_a_fast_log_under_feedback_gives_the_errors_of_a_slow_controller():
    memory, held = add_memory(thin(rotary_experiment(T=6000), 20)[0], 2)
    slow, B = slow_experiment(20, 1000)
    fit, true_fit = least_squares(held, False), least_squares(memory.run(slow), False)
    assert np.allclose(fit.residuals.std(axis=0), true_fit.residuals.std(axis=0), rtol=0.15)
    assert np.allclose(fit.model[:, -2], B[:2, 0], rtol=0.05)
    assert any("held inputs" in sentence for sentence in memory.describe())


def test_a_long_dead_time_gets_a_longer_step():
    memory, held = add_memory(thin(experiment(delayed(30), T=2000), 15)[0], "auto")
    fit = least_squares(held, False)
    at_rest = np.r_[3, memory.at_rest([3.0], [1.0]), 1, 1]  # The true plant's gain is 3
    assert memory.size == 2
    assert np.isclose(fit.model[0] @ at_rest, 3, rtol=0.02)


def pure_feedback():
    rng, x, y, u = np.random.default_rng(0), np.zeros(2), [0.0, 0.0], [0.0, 0.0]
    for _ in range(400):
        y.append(SERVO.measure(x, rng)[0])
        u.append(u[-1] - 2.05 * y[-1] + 3.5 * y[-2] - 1.5 * y[-3])  # A PID controller
        x = SERVO.step(x, np.array(u[-1:]), rng)
    return Data(np.round(y, 6), np.round(u, 5))


@pytest.mark.parametrize(
    ("log", "memory", "kind", "words"),
    [
        (servo_log, -1, InvalidInput, "whole number"),
        (servo_log, 1.5, InvalidInput, "whole number"),
        (servo_log, "some", InvalidInput, "whole number"),
        (servo_log, 12, InvalidInput, "less memory"),
        (lambda: servo_log(100), 6, NotInformative, "cannot support a memory of 6.*at most 4"),
        (lambda: servo_log().select(slice(0, None, 2)), 1, NotInformative, "unbroken runs"),
        (lambda: thin(servo_log(), 2)[0].select(slice(300)), 1, InvalidInput, "cut after it was thinned"),
        (lambda: experiment(delayed(40)), "auto", NotInformative, "long dead time.*every"),
        (lambda: thin(experiment(SENSOR_PLANTS["pendulum"]), 30)[0], "auto", NotInformative, "too unstable"),
        (pure_feedback, "auto", NotInformative, "no excitation but its own feedback"),
        (pure_feedback, 1, NotInformative, "no excitation but its own feedback"),
    ],
)
def test_bad_requests_for_memory(log, memory, kind, words):
    with pytest.raises(kind, match=words):
        Problem(log(), 1, 1, memory=memory)


def test_too_little_memory_is_noted():
    assert "more memory would predict" in " ".join(Problem(experiment(delayed(3), T=400), 1, 1, memory=1).notes)


def test_solve_log_shows_progress_and_takes_rate_limits():
    seen, log = [], servo_log()
    frame = pd.DataFrame({"Angle": log.X[0], "volts": log.U[0]})
    result = solve_log(
        frame, {"angle": 1}, {1: 1}, rows=(10, None), rate_limits=1.0, progress=lambda _, text: seen.append(text)
    )
    assert result.problem.n == 3
    assert seen == ["trying every=1", "solving with every=1"]
    assert result.notes[-1].startswith("to repeat this: solve_log(..., {'angle': 1}, {1: 1}, rows=[10, None], rate_")


def test_a_stated_bound_keeps_the_logged_rate():
    true = plant("double_integrator")
    result = solve_log(true.experiment(), {"x1": 2, "x2": 2}, {"u1": 2}, disturbance=0.1)
    assert (result.problem.data.every, result.problem.memory, result.problem.estimate) == (1, 0, None)


def test_solve_log_with_an_exogenous_signal_adds_no_memory():
    rng = np.random.default_rng(0)
    u, load, x = rng.uniform(-1, 1, 200), rng.uniform(-1, 1, 200), np.zeros(200)
    for t in range(199):
        x[t + 1] = 0.9 * x[t] + 0.3 * u[t] + 0.1 * load[t] + rng.uniform(-0.01, 0.01)
    frame = pd.DataFrame({"x": x, "u": u, "load": load})
    assert solve_log(frame, {"x": 1}, {"u": 1}, exogenous={"load": 1}).problem.exogenous_names == ("load",)
    with pytest.raises(InvalidInput, match="memory"):
        solve_log(frame, {"x": 1}, {"u": 1}, exogenous={"load": 1}, memory=1)


def test_a_choice_that_fails_on_the_held_out_samples_is_refused():
    changed = experiment(SERVO._replace(B=1.5 * SERVO.B), T=100)
    with pytest.raises(Inconsistent, match=r"held out: the step from sample 3\d\d"):
        solve_log(Data.join([servo_log(300), changed]), *LIMITS, every=1)


def test_the_margin_is_never_lowered_in_silence():
    true = SensorPlant(np.array([[0.5]]), np.array([[0.1]]), np.ones(1), np.ones(1), np.array([0.5]), np.zeros(1))
    log = experiment(true, T=100, excitation=30)
    with pytest.raises(Infeasible) as caught:
        solve_log(log, {"x1": 1}, {"u1": 1.5}, every=1)
    assert 1 < caught.value.margin < Problem(log, 1, 1).estimate.margin


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"every": 0}, "every"),
        ({"every": "fast"}, "every"),
        ({"memory": "some"}, "memory"),
        ({"offset": "yes"}, "offset"),
        ({"margin": 0.5}, "margin"),
        ({"time_limit": -1}, "time_limit"),
        ({"rows": (0, 10)}, "rows is for reading"),
        ({"colour": 1}, "no option colour"),
    ],
)
def test_bad_options_of_solve_log(options, words):
    with pytest.raises(InvalidInput, match=words):
        solve_log(servo_log(), *LIMITS, **options)


def assert_whole_range(result, limits):
    bounds = result.set.bounds[:, : len(limits)].T
    assert np.allclose(bounds, limits, rtol=0, atol=0.01 * np.ptp(limits, axis=1).min())


def test_the_measured_heater(shared):
    result = solve_log(shared / "logs/heater_steps.xlsx", {2: (302, 338)}, {1: (0, 150)}, margin=1.1)
    assert_whole_range(result, [(302, 338)])


def test_the_measured_positioning_drive(shared):
    result = solve_log(shared / "logs/emps.mat", {"qm": (0, 0.25)}, {"vir": 4.3}, margin=1.1)
    assert result.problem.memory == 1
    assert_whole_range(result, [(0, 0.25)])


def test_the_measured_rotary_pendulum_and_its_second_run(shared):
    states, inputs, rows = {"theta": 1.57, "alpha": 0.35}, {"plant_input": 10}, (500, None)
    result = solve_log(shared / "logs/qube_pendulum_1.csv", states, inputs, rows=rows, every=20, memory=2, margin=1.1)
    assert_whole_range(result, [(-1.57, 1.57), (-0.35, 0.35)])
    replay = result.replay(read_log(shared / "logs/qube_pendulum_2.csv", list(states), list(inputs), rows=rows))
    assert replay.holds and replay.inside > 0.9
