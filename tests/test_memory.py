"""Memory and `solve_log`, against the plants that made the logs."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from ddrci import (
    Data,
    Infeasible,
    InvalidInput,
    NotInformative,
    Problem,
    Result,
    SafetyFilter,
    plant,
    read_log,
    solve,
    solve_log,
)
from ddrci._benchmark.bench_memory import driven, solved, sweep
from ddrci._benchmark.process_plants import PROCESS_PLANTS, process, process_log, with_noise
from ddrci._benchmark.sensor_plants import (
    ROTARY,
    SENSOR_PLANTS,
    SensorPlant,
    delayed,
    experiment,
    reckless_run,
    rotary_experiment,
)
from ddrci._identify.estimates import add_memory
from ddrci._identify.regression import least_squares
from ddrci._identify.thinning import thin

SERVO = SENSOR_PLANTS["servo"]
LIMITS = {"x1": 1}, {"u1": 1}


@cache
def servo_log(T=600):
    return experiment(SERVO, seed=3, T=T)


def assert_safe_and_bold(true, result, seed=0, steps=200):
    _, peak, miss = driven(true, result, seed, steps)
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
    assert solve(Problem(log, 1, 1, 0, memory=1)).set.bounds[1, 0] > 0.99
    for seed in range(5):
        rng = np.random.default_rng(seed)
        u, poles = rng.uniform(-1, 1, 300), rng.uniform(-0.9, 0.95, 3)
        assert Problem(Data(lfilter([0, *rng.normal(size=3)], np.poly(poles), u), u), 50, 1, 0, memory=2).memory == 2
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
    assert seen[0] == "trying every=1" and seen[-1] == "solving"
    assert result.notes[-1].startswith("to repeat this: solve_log(..., {'angle': 1}, {1: 1}, rows=[10, None], rate_")


def test_a_stated_bound_keeps_the_logged_rate():
    true = plant("double_integrator")
    result = solve_log(true.experiment(), {"x1": 2, "x2": 2}, {"u1": 2}, disturbance=0.1)
    assert (result.problem.data.every, result.problem.memory, result.problem.estimate) == (1, 0, None)


# Ordinary tests of process plants

SWEEP = [
    ("two lags", "steps", 0.03),
    ("short dead time", "loop", 0.01),
    ("long dead time", "prbs", 0.03),
    ("inverse response", "bump", 0.01),
    ("ringing", "bump", 0.03),
    ("integrating", "loop", 0.03),
    ("two tanks", "steps", 0.01),
]


def test_ordinary_logs_give_sound_and_bold_sets():
    at_steps, peaks, _ = sweep(SWEEP, seed=1).T
    assert len(peaks) == len(SWEEP) and at_steps.max() < 1 and peaks.max() < 1.06 and np.median(peaks) > 0.88


def test_a_step_test_without_memory_is_refused_with_a_way_out_and_no_margin():
    log = process_log(PROCESS_PLANTS["short dead time"], "loop")
    with pytest.raises(Infeasible, match=r"With every=\d+, memory=\d+.* there is a set") as caught:
        solve_log(log, *LIMITS, every=1, memory=0)
    assert caught.value.margin is None
    with pytest.raises(Infeasible):
        solve(Problem(log, 1, 1, margin=1))


@pytest.mark.parametrize("options", [{"memory": "auto"}, {"memory": 1, "disturbance": 0.04}])
def test_the_limits_hold_inside_a_long_step(options, tmp_path):
    true = process([([8], [1, 0.2, 4], 0)])
    result = solve(Problem(process_log(true, "prbs").thinned(20), 1, 1, **options))
    assert 0.9 < driven(true, result).peak < 1.04
    result.save(tmp_path / "r.json")
    loaded = Result.load(tmp_path / "r.json").problem
    assert np.allclose(loaded.control_limits.A, result.problem.control_limits.A)
    assert loaded.notes == result.problem.notes and "between control steps" in loaded.notes[-1]


def test_a_slow_plant_and_a_step_at_the_very_start():
    true = process([([2], [20, 1], 0)])  # A time constant of 200 samples
    rng, u = np.random.default_rng(0), 0.3 * (np.arange(1500) >= 20)
    y = lfilter([0, 2 * (1 - true.A.item())], [1, -true.A.item()], u) + rng.uniform(-0.01, 0.01, 1500)
    result = solved(true, Data(y, u))
    assert 0.6 < driven(true, result, steps=600).peak < 1


def test_a_wandering_load():
    A, B = np.array([[0.95, 0.05], [0, 0.995]]), np.array([[0.1], [0]])
    true = SensorPlant(A, B, np.ones(1), np.ones(1), np.array([0, 0.03]), np.array([0.01]))
    for kind in ("steps", "prbs"):
        assert 0.8 < driven(true, solved(true, process_log(true, kind))).peak < 1
    with pytest.raises(Infeasible, match="better log"):  # Here the load wanders as slowly, and as far, as the steps go
        solved(true, process_log(true, "steps", dwell=300))


def test_wild_readings_do_not_set_the_models():
    rng, u = np.random.default_rng(0), np.repeat(np.resize([0, 0.5, 0, -0.5], 16), 250)
    y = lfilter([0, 2.5], [1, -0.99], u) + rng.uniform(-1, 1, len(u))
    y[(np.arange(len(u)) % 500 - 250) % 500 < 15] *= 0.1
    log = Data(y, u)
    problem, fit = Problem(log, 150, 1), least_squares(log, False).model
    points = rng.uniform(-1, 1, (20, 2)) * [150, 1]
    assert (problem.models.worst(points, np.eye(1))[:, 0] >= points @ fit[0, :2]).all()
    assert 1 < problem.model[0, 1] < 5 and "standard errors" in problem.assumptions


def held_up(dither, seed):
    """A pendulum, and its log under a controller at 500 Hz."""
    A, B = np.array([[1, 0.002], [0.0392, 1]]), np.array([[0], [0.016]])
    true = SensorPlant(A, B, np.array([0.3]), np.array([1.5]), np.array([0, 0.001]), np.array([0.001]))
    rng, x, speed, y, u = np.random.default_rng(seed), np.zeros(2), 0, [np.zeros(1)], []
    for probe in np.repeat(rng.uniform(-dither, dither, 80), 50):
        y.append(true.measure(x, rng))
        speed += 0.15 * ((y[-1] - y[-2]) / 0.002 - speed)
        u.append(probe - 8 * y[-1] - 1.2 * speed)
        x = true.step(x, u[-1], rng)
    return true, Data(y[1:], u)


def test_a_slow_step_is_not_credited_with_a_fast_controller():
    with pytest.raises(NotInformative, match="its own feedback"):
        solved(*held_up(0.01, 0))
    true, log = held_up(0.4, 0)
    assert 0.8 < driven(true, solved(true, log)).peak < 1


def room(power, outdoors, rng):
    """A heated room whose radiator acts six samples late."""
    drive = 0.2 * np.r_[np.full(6, power[0]), power[:-6]] + 0.02 * outdoors
    return 20 + lfilter([0, 1], [1, -0.98], drive - 0.4) + rng.uniform(-0.05, 0.05, len(power))


def test_an_exogenous_signal_with_memory_and_thinning():
    rng, t = np.random.default_rng(0), np.arange(3000)
    power, outdoors = np.repeat(rng.uniform(1, 2, 30), 100), 5 + 5 * np.sin(t / 110)
    frame = pd.DataFrame({"room": room(power, outdoors, rng), "power": power, "outdoors": outdoors})
    result = solve_log(frame, {"room": (17, 23)}, {"power": (0, 3)}, exogenous={"outdoors": (0, 10)})
    every = result.problem.data.every
    assert every > 1 or result.problem.memory > 0
    guard, y, applied, reached = SafetyFilter(result), 20.0, [1.5] * 6, []
    for k in range(2400):
        if k % every == 0:
            u = guard(y + rng.uniform(-0.05, 0.05), 3.0 * (k // 300 % 2))[0]
        applied.append(u)
        y = 0.98 * y + 0.2 * applied[-7] + 0.02 * (5 + 5 * np.clip(2 * np.sin(k / 160), -1, 1))
        reached.append(y)
    assert 17 < min(reached) < 18 and 22 < max(reached) < 23
    assert result.replay(read_log(frame, "room", "power", exogenous="outdoors")).holds


# A no that helps


def test_the_wider_limits_that_are_advised_give_a_set():
    log = process_log(with_noise(PROCESS_PLANTS["two lags"], 0.03), "prbs")
    with pytest.raises(Infeasible, match=r"level was about .*limits of x1 are too tight") as caught:
        solve_log(log, {"x1": 0.04}, {"u1": 1})
    wider = float(str(caught.value).rpartition(" to ")[2].partition(")")[0])
    assert solve_log(log, {"x1": wider}, {"u1": 1}).set.bounds[1, 0] > wider / 2


def test_an_input_in_its_own_row_is_named_and_never_shifted_unasked():
    rng = np.random.default_rng(0)
    u = rng.uniform(-0.1, 0.1, 80)
    frame = pd.DataFrame({"y": lfilter([2.4], [1, -0.3], u) + rng.uniform(-0.005, 0.005, 80), "u": u})
    with pytest.raises(Infeasible, match=r"own row: y\[k\] = 0.3.* u\[k\].*input_shift=1"):
        solve_log(frame, {"y": 0.2}, {"u": 0.1})
    assert solve_log(frame, {"y": 0.2}, {"u": 0.1}, input_shift=1).problem.data.input_shift == 1


def test_an_input_in_its_own_row_is_named_where_the_log_seems_to_hold_only_feedback():
    rng = np.random.default_rng(3)
    u = np.repeat(rng.uniform(-1, 1, 300), 2)
    frame = pd.DataFrame({"y": lfilter([-2.4], [1, -1.14, 0.27], u) + 0.05 * rng.normal(size=600), "u": u})
    with pytest.raises(NotInformative, match=r"own feedback.*own row: y\[k\] = 1.14 .*input_shift=1"):
        solve_log(frame, {"y": 8}, {"u": 1})


def test_warnings_belong_to_the_problem():
    notes = " ".join(Problem(servo_log(), 50, 1, 1).notes)
    assert "limits of x1 reach well beyond the log" in notes and "A state seems to be missing" in notes


def test_a_time_limit_ends_the_choice():
    with pytest.raises(Infeasible, match="time limit"):
        solve_log(servo_log(), *LIMITS, time_limit=1e-6)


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


def test_the_measured_tanks(shared):
    log = read_log(shared / "logs/tanks_Tank2.mat", "y", "u")
    assert solve_log(log, {"y1": (1, 5), "y2": (1, 7)}, {"u": (0, 2.4)}).volume > 12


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


@pytest.mark.parametrize("name", ["heater", "dead", "lags", "sticky"])
def test_the_recorded_step_tests(shared, name):
    case = {
        key: np.array(value) for key, value in json.loads((shared / f"cases/steps/{name}.json").read_text()).items()
    }
    bounds = (
        case.get(key, 0 * case["A"][0]) for key in ("output_limits", "input_limits", "disturbance", "sensor_noise")
    )
    true = SensorPlant(case["A"], case["B"], *bounds, case["C"])
    run = driven(true, solved(true, read_log(shared / f"cases/steps/{name}.csv", "y1", "u1")))
    assert run.at_steps < 1 and 0.75 < run.peak < 1.02


def test_the_measured_motor_whose_reading_jumps(shared):
    result = solve_log(shared / "logs/bldc.mat", {2: 195}, {3: 0.76})
    true = SensorPlant(*np.array([[[0.992]], [[1.9]]]), np.array([195]), np.array([0.76]), np.zeros(1), np.ones(1))
    assert result.set.bounds[1, 0] > 0.7 * 195 and driven(true, result, steps=100).peak < 1
    assert 0.8 < result.problem.model[0, 1] / (1 - result.problem.model[0, 0]) / (1.9 / 0.008) < 1.2
