import json
from dataclasses import replace

import numpy as np
import pytest
from rigs import KINDS, assert_safe_on, plain_level, rig

import ddrci
from ddrci import Data, Infeasible, InvalidInput, Polytope, Problem, gain_for, paper_example, paper_template, solve
from ddrci._benchmark.published_plants import fast_cart

# Shares of the state box that are known to be reachable on the log of seed 0.
KNOWN = {
    "pendulum": 0.838,
    "triple_integrator": 0.815,
    "four_tanks": 1.0,
    "two_masses": 0.638,
    "two_masses_one_input": 0.469,
}


def share(result):
    return result.volume / result.problem.state_limits.volume


def test_median_free_area_on_the_papers_example():
    results = [solve(paper_example(seed)) for seed in range(15)]
    assert np.median([result.volume for result in results]) >= 11.25
    for result in results:
        assert_safe_on(ddrci.plant("double_integrator"), result)


def test_known_plant_reaches_the_maximal_set():
    assert 11.549 < solve(ddrci.plant("double_integrator").known()).volume <= 11.55


@pytest.mark.parametrize("seed", range(2))
def test_shaped_set_is_no_smaller_than_that_of_algorithm_2(seed):
    problem = paper_example(seed)
    assert solve(problem, paper_template()).volume >= 0.998 * ddrci.algorithm2(problem, paper_template()).volume


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("seed", [0])
def test_share_of_the_box(name, seed):
    result = solve(ddrci.plant(name).problem(seed))
    assert share(result) >= 0.99 * KNOWN[name]
    assert result.history == sorted(result.history) and result.history[-1] == result.volume
    assert_safe_on(ddrci.plant(name), result)


def test_recorded_double_integrator(shared):
    case = json.loads((shared / "cases" / "double_integrator.json").read_text())
    data = ddrci.read_log(shared / "cases" / "double_integrator.csv", ["x1", "x2"], ["u1"])
    result = solve(Problem(data, case["state_limits"], case["input_limits"], case["disturbance"]))
    assert share(result) >= 0.99 * case["known_share"]


def test_six_states_hold_up_against_plain_lps():
    result = solve(ddrci.plant("three_masses").problem())
    assert share(result) > 0.05
    assert_safe_on(ddrci.plant("three_masses"), result)
    x, F = result.set.vertices, result.set.A / result.set.b[:, None]
    table = result.problem.models.worst(np.c_[x, result.control(x)], F, quick=True)
    assert (table + result.problem.disturbance.support(F)).max() <= result.certificate.invariance < 1


def test_eight_states():
    plant = ddrci.plant("four_masses")
    result = solve(plant.problem(1))
    assert share(result) > 0.05 and "estimated" in repr(result) and "sufficient" in repr(result)
    A, b = result.set.A, result.set.b
    assert (result.set.support(A @ (plant.A + plant.B @ result.K)) + np.abs(A) @ plant.disturbance < b).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 2), (3, 1)])
def test_everything_that_a_problem_can_hold(kind, n, m):
    plant = rig(1, n, m, kind)
    problem = plant.problem
    free, shaped = solve(problem), solve(problem, np.eye(n))
    refit = gain_for(problem, free.set)
    assert free.volume >= 0.999 * shaped.volume
    assert refit.certificate.invariance <= free.certificate.invariance + 1e-7
    assert np.abs(np.linalg.solve(shaped.W, (shaped.set.vertices - problem.operating_point[0]).T)) == pytest.approx(1)
    for result in (free, shaped):
        assert_safe_on(plant, result)
    if problem.data is not None:
        assert plain_level(problem, free.set, free.control, pairs=6) <= 1


@pytest.mark.parametrize("kind", ["offset", "tall", "zero"])
def test_units_do_not_matter_and_runs_repeat(kind):
    plain, wild = rig(2, 3, 1, kind), rig(2, 3, 1, kind, units=True)
    P = ddrci.regular_template(4, 3)
    first, again = solve(plain.problem), solve(rig(2, 3, 1, kind).problem)
    assert np.array_equal(first.K, again.K) and np.array_equal(first.set.A, again.set.A)
    assert solve(wild.problem).volume / wild.scale.prod() == pytest.approx(first.volume, rel=1e-3)
    shaped = solve(wild.problem, P / wild.scale)
    assert shaped.volume / wild.scale.prod() == pytest.approx(solve(plain.problem, P).volume, rel=1e-3)
    assert shaped.volume == pytest.approx(abs(np.linalg.det(shaped.W)) * ddrci.template_set(shaped.P).volume)


@pytest.mark.parametrize("name", ["triple_integrator", "four_tanks", "two_masses_one_input"])
def test_a_box_shape_needs_no_starting_guess(name):
    plant = ddrci.plant(name)
    assert_safe_on(plant, solve(plant.problem(2), np.eye(len(plant.A))))


def test_more_facets_give_more_volume():
    caps = [3, 4, 5, 6, 8]
    results = [solve(paper_example(), max_facets=cap) for cap in caps]
    assert [len(result.set.b) for result in results] == caps
    assert np.diff([result.volume for result in results]).min() > 0
    capped = solve(ddrci.plant("triple_integrator").problem(), max_facets=16)
    assert len(capped.set.b) <= 16 and share(capped) > 0.7


def test_fast_sampling_needs_few_facets():
    plant = fast_cart()
    result = solve(plant.problem())
    assert share(result) > 0.9 and len(result.set.b) < 400 and not result.notes
    assert_safe_on(plant, result)


def test_limits_far_wider_than_the_log():
    log = ddrci.plant("double_integrator").experiment()
    volumes = [solve(Problem(log, wide, 2, 0.1)).volume for wide in (20, 100, 10_000)]
    assert volumes == sorted(volumes)  # Wider limits only ever allow more


@pytest.mark.parametrize("signs", [False, True])
def test_a_long_log_and_extreme_noise(signs):
    plant, rng = ddrci.plant("double_integrator"), np.random.default_rng(0)
    log = plant.experiment(T=100_000 if not signs else 3000)
    if signs:
        noise = 0.1 * rng.choice([-1, 1], log.X.shape)
        log = Data.from_matrices(plant.A @ log.X + plant.B @ log.U + noise, log.X, log.U)
    assert 11.54 < solve(Problem(log, [2, 2], [2], [0.1, 0.1])).volume < 11.55


def test_ctrl_c_returns_the_best_set_so_far():
    def interrupt(done, text):
        if text == "tuning gains":
            raise KeyboardInterrupt

    plant = ddrci.plant("triple_integrator")
    result = solve(plant.problem(), progress=interrupt)
    assert "interrupted" in result.notes[0] and share(result) < KNOWN["triple_integrator"]
    assert_safe_on(plant, result)


def test_time_limit_with_and_without_a_set(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("ddrci._common.progress.monotonic", lambda: now[0])

    def tick(done, text):
        now[0] += 10 * (text == "tuning gains")

    assert "time limit" in solve(paper_example(), time_limit=5, progress=tick).notes[0]
    with pytest.raises(Infeasible, match="allow more time") as caught:
        solve(paper_example(), time_limit=5, progress=lambda *_: tick(0, "tuning gains"))
    assert not caught.value.proved


@pytest.mark.parametrize("P", [None, paper_template()])
@pytest.mark.parametrize(
    ("change", "obstacle"),
    [({"input_limits": [0.05]}, "input limits"), ({"state_limits": [0.15, 2]}, "disturbance"), ({}, "data")],
)
def test_infeasible_names_the_obstacle(P, change, obstacle):
    plant = ddrci.plant("double_integrator")
    log = (plant if change else replace(plant, input_limits=np.array([0.02]))).experiment()
    limits = {"state_limits": [2, 2], "input_limits": [2], "disturbance": [0.1, 0.1]} | change
    with pytest.raises(Infeasible, match=obstacle) as caught:
        solve(Problem(log, **limits), P)
    assert caught.value.obstacle == obstacle and caught.value.level > 1
    assert caught.value.proved == ("No invariant set exists" in str(caught.value))


def test_a_shape_that_cannot_work_is_not_called_a_proof():
    turn = 0.95 * np.array([[np.cos(0.8), -np.sin(0.8)], [np.sin(0.8), np.cos(0.8)]])
    problem = Problem.from_model(turn, [[0], [0]], [1, 1], [1], [0.01, 0.01])
    with pytest.raises(Infeasible, match="does not prove") as caught:
        solve(problem, np.eye(2))
    assert caught.value.obstacle == "shape" and share(solve(problem)) > 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"P": [[1, 1], [2, 2]]}, "full column rank"),
        ({"P": paper_template().T}, "Transpose"),
        ({"P": ddrci.regular_template(400)}, "too large"),
        ({"P": paper_template(), "max_facets": 4}, "more than max_facets"),
        ({"max_facets": 2}, "at least 3"),
        ({"time_limit": 0}, "positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InvalidInput, match=message):
        solve(paper_example(), **options)


def test_gain_for_a_set_that_needs_every_limit_in_full():
    rows = np.array([[1, 0], [0, 1], [1, 1], [1, 2]])
    maximal = Polytope(np.vstack([rows, -rows]), [2, 2, 1.9, 3.7] * 2)
    assert gain_for(ddrci.plant("double_integrator").known(), maximal).volume == pytest.approx(11.55)
    with pytest.raises(Infeasible, match="No linear gain"):
        gain_for(paper_example(), maximal)
    with pytest.raises(Infeasible, match="state limits"):
        gain_for(paper_example(), [3, 1])
