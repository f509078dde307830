"""solve and gain_for on every way of stating a problem, judged against the true plant."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from rigs import assert_safe_on
from threadpoolctl import threadpool_info, threadpool_limits

import ddrci
from ddrci import Data, Infeasible, Polytope, Problem, gain_for, paper_example, solve
from ddrci._benchmark.published_plants import afti16, cart_pole, quadrotor, reach_at_rest, sampled_plant
from ddrci._design.search import quick_set

A, B = np.array([[1.0, 1], [0, 1]]), np.array([[0.0], [1]])


def assert_invariant(result, A, B, w):
    """By one LP for each facet, for a known plant that rests at the origin and a box of disturbances."""
    F, b = result.set.A, result.set.b
    assert (result.set.support(F @ (A + B @ result.K)) + np.abs(F) @ w <= b * (1 + 1e-9)).all()


@pytest.mark.parametrize("P", [None, ddrci.regular_template(6, 3)])
def test_rate_limits_hold_for_the_true_plant(P):
    log = ddrci.plant("double_integrator").experiment(T=200)
    result = solve(Problem(log, [2, 2], [2], [0.1, 0.1], rate_limits=[1.5]), P)
    x = result.set.vertices
    assert np.abs(result.control(x) - x[:, 2:]).max() <= 1.5
    assert_invariant(result, np.pad(A, (0, 1)), np.r_[B, [[1]]], [0.1, 0.1, 0])
    assert gain_for(result.problem, result.set).certificate.holds


def test_joint_limits_that_a_zero_gain_breaks():
    near_minus_x = Polytope([[1, 1], [-1, -1]], [0.2, 0.2])
    problem = Problem.from_model([[1.5]], [[1]], [1], [2], [0.1], joint_limits=near_minus_x)
    assert solve(problem).volume == pytest.approx(2) and np.allclose(gain_for(problem, [1]).K, -1.2)
    with pytest.raises(Infeasible, match="joint and rate limits"):
        gain_for(problem.replace(input_limits=[0.5]), [1])


def test_gain_for_is_not_bound_by_stand_ins():
    problem = Problem.from_model([[1, 0.1], [0, 1]], [[0], [0.1]], [None, 1], None, [0, 0])
    far = 100 * problem.working_limits.states.bounds[1, 0]
    rows = np.array([[0, 1], [2 / far, 1]])
    assert gain_for(problem, Polytope(np.r_[rows, -rows], np.ones(4))).certificate.holds


def test_a_hull_of_models_reaches_the_known_area():
    pairs = [(scale * A, scale * B) for scale in (0.75, 1.25)]
    result = solve(Problem.from_models(pairs, [5, 5], [1], [0.25, 0]))
    assert result.volume == pytest.approx(26.05, rel=0.002)
    for pair in pairs:
        assert_invariant(result, *pair, [0.25, 0])


def test_a_hull_of_models_in_six_states():
    rig = ddrci.plant("three_masses")
    pairs = [(rig.A, scale * rig.B) for scale in (0.85, 1.15)]
    result = quick_set(Problem.from_models(pairs, rig.state_limits, rig.input_limits, rig.disturbance))
    assert result.volume > 0.4 * 4**6
    for pair in pairs:
        assert_invariant(result, *pair, rig.disturbance)


@pytest.mark.parametrize("logged", [False, True])
def test_a_constant_state(logged):
    A, B = np.array([[1, 0.1, 0], [0, 1, 0], [0, 0, 1]]), np.array([[0.005], [0.1], [0]])
    rows, w = np.r_[np.eye(3), [[1, 0, -1]]], np.array([0.001, 0.01, 0])
    limits = Polytope(np.r_[rows, -rows], [2, 1, 1, 0.5] * 2)
    problem = Problem.from_model(A, B, limits, [1], w)
    if logged:
        rng = np.random.default_rng(0)
        X, U, W = (rng.uniform(-1, 1, (size, 200)) for size in (3, 1, 3))
        problem = Problem(Data.from_matrices(A @ X + B @ U + w[:, None] * W, X, U), limits, [1], w)
    result = solve(problem)
    assert result.volume > (3.15 if logged else 3.2)
    assert_invariant(result, A, B, w)
    assert gain_for(problem, result.set).certificate.holds


def test_no_input():
    turn = np.array([[0, 1], [-1, 0]])
    undamped = Problem.from_model(turn, None, [1, 2], None, [0, 0])
    assert solve(undamped).volume == pytest.approx(4)
    damped = Problem.from_model(0.5 * turn, None, [1, 4], None, [0.1, 0.1])
    assert solve(damped).volume == pytest.approx(2 * 2 * 1.8, rel=1e-3)
    assert solve(damped, np.eye(2)).volume == pytest.approx(2 * 2 * 1.8, rel=1e-3)
    with pytest.raises(Infeasible, match="not invariant"):
        gain_for(damped, [1, 4])
    with pytest.raises(Infeasible, match=r"pole of modulus 1\.1") as caught:
        solve(Problem.from_model([[1.1]], None, [1], None, [0.1]))
    assert "input limits" not in str(caught.value)


def test_a_random_walk_is_proved_to_have_no_set():
    with pytest.raises(Infeasible, match="No invariant set exists") as caught:
        solve(Problem.from_model([[1.0]], None, [1e4], None, [1e-6]))
    assert caught.value.obstacle == "plant"


@pytest.mark.parametrize("unit", [1e-14, 1e14])
def test_the_obstacle_does_not_depend_on_units(unit):
    problem = Problem.from_model([[1, unit], [0, 1]], B, [2 * unit, 2], [2], [0.1 * unit, 0.1])
    assert solve(problem).volume == pytest.approx(11.55 * unit, rel=1e-3, abs=0)
    with pytest.raises(Infeasible, match="input limits are the obstacle"):
        solve(problem.replace(input_limits=[0.05]))


def test_too_many_states_are_refused_with_a_way_out():
    with pytest.raises(ddrci.InvalidInput, match="up to 24 states.*set_for"):
        solve(Problem.from_model(0.5 * np.eye(25), np.ones(25), 1, 1, 0))


CART = Problem.from_model([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 2], [1], [0, 0.01])


@pytest.mark.parametrize(
    ("options", "start"),
    [({}, [-0.98, 1.81]), ({"max_facets": 8}, [-0.95, 1.6]), ({"P": ddrci.regular_template(6)}, [0.99, 0.06])],
)
def test_include_holds_a_state_that_the_largest_set_leaves_out(options, start):
    assert not solve(CART, **options).set.contains(start)
    result = solve(CART, include=[start, [0.5, 0]], **options)
    assert result.set.contains([start, [0.5, 0]]).all()
    assert_invariant(result, *np.hsplit(CART.model, [2]), [0, 0.01])


def test_include_from_a_log():
    """The state is one that a gain far from the best is known to hold."""
    rig = ddrci.plant("triple_integrator")
    problem = rig.problem()
    other, best = ddrci.set_for(problem, rig.feedback).set, quick_set(problem).set
    points = 0.98 * other.support_points(best.A)
    start = points[(points @ best.A.T / best.b).max(axis=1).argmax()]
    result = solve(problem, include=start)
    assert result.set.contains(start) and not best.contains(start)
    assert_invariant(result, rig.A, rig.B, rig.disturbance)


def test_include_takes_a_state_on_a_limit_and_measured_states_alone():
    assert solve(CART, include=[[1, -0.5]]).set.contains([1, -0.5])
    assert solve(CART.replace(rate_limits=[0.5]), include=[[0.8, 0]]).set.contains([0.8, 0, 0])


def test_include_says_which_state_was_missed_and_by_how_much():
    with pytest.raises(Infeasible, match=r"include\[1\].*reaches \d+\.\d+%") as caught:
        solve(CART, include=[[0, 0], [0.9, 1]])
    assert caught.value.obstacle == "include" and not caught.value.proved
    assert solve(CART, include=np.array([0.9, 1]) / caught.value.level / 1.01)
    with pytest.raises(Infeasible, match=r"No set can hold include\[0\].*50.00%") as caught:
        solve(CART, include=[[2, 0]])
    assert caught.value.proved
    for bad in ([[1, 2, 3]], [[np.nan, 0]], "x"):
        with pytest.raises(ddrci.InvalidInput, match="include"):
            solve(CART, include=bad)


def test_the_published_plants_are_those_of_their_sources(shared):
    for name, problem in [("afti16", afti16()), ("quadrotor", quadrotor()), ("cart_pole", cart_pole().known())]:
        case = json.loads((shared / f"cases/known/{name}.json").read_text())
        assert problem.model == pytest.approx(np.c_[case["A"], case["B"]], abs=1e-9)


def test_the_aircraft_holds_its_pitch():
    problem = afti16()
    result = quick_set(problem)
    assert reach_at_rest(result, 3) > 50
    assert_invariant(result, problem.model[:, :4], problem.model[:, 4:], np.zeros(4))


def test_a_clean_log_of_the_cart_pole():
    result = quick_set(cart_pole().problem())
    assert result.volume > 0.63 * result.problem.state_limits.volume
    assert_safe_on(cart_pole(), result)


@pytest.mark.parametrize("seed", [0, 2])
def test_more_knowledge_or_more_room_never_shrinks_the_set(seed):
    rng = np.random.default_rng(seed)
    rig = sampled_plant(rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), 0.2, [1, 2, 3], [1], 1e-4 * seed)
    known = solve(rig.known()).volume
    assert solve(rig.problem()).volume <= 1.01 * known
    assert solve(replace(rig, state_limits=np.array([5, 2, 3])).known()).volume >= 0.99 * known


def test_the_largest_margin_is_reported_and_not_taken():
    problem = Problem(ddrci.plant("double_integrator").experiment(1, 200), [2, 2], [0.5], margin=3)
    with pytest.raises(Infeasible, match="largest margin") as caught:
        solve(problem)
    margin = caught.value.margin
    assert f"margin={margin:g}" in str(caught.value) and solve(problem.replace(margin=margin))
    assert quick_set(problem.replace(margin=margin + 0.05)) is None


def test_a_missing_state_is_the_only_cause():
    log = ddrci.plant("pendulum").experiment(T=500)
    angle = Data.from_matrices(log.X_plus[:1], log.X[:1], log.U)
    with pytest.raises(Infeasible, match='missing.*memory="auto".*solve_log') as caught:
        solve(Problem(angle, [0.3], [1.5], [0.4]))
    assert caught.value.obstacle == "hidden state" and "obstacle" not in str(caught.value)


def test_advice_for_a_known_plant_names_nothing_of_a_log():
    for options in ({"disturbance": [1.5]}, {"disturbance": [0.1], "operating_point": ([0.5], [0.6])}):
        with pytest.raises(Infeasible) as caught:
            solve(Problem.from_model([[2]], [[1]], [1], [1], **options))
        assert not any(word in str(caught.value) for word in ("offset", "every", " log"))


def test_too_wide_a_range_of_models_is_named():
    with pytest.raises(Infeasible, match="range of models") as caught:
        solve(Problem.from_models([([[1.5]], [[gain]]) for gain in (-0.2, 2)], [1], [1], [0.1]))
    assert caught.value.obstacle == "parameters"


@pytest.mark.parametrize(("options", "stops"), [({}, True), ({"time_limit": None}, False)])
def test_the_default_limit_waits_for_a_set(monkeypatch, options, stops):
    now = [0.0]
    monkeypatch.setattr("ddrci._common.progress.monotonic", lambda: now[0])

    def tick(done, text):
        now[0] += 100

    notes = solve(paper_example(), progress=tick, **options).notes
    assert any("default time limit of 60 s" in note for note in notes) == stops


def test_blas_threads_are_limited_and_put_back():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    problem, during = paper_example(), []
    solve(problem)
    with threadpool_limits(2, "blas"):
        before = counts()
        solve(problem, progress=lambda *_: during.extend(counts() if not during else ()))
        assert counts() == before and set(during) <= {1}


CAPPED = """
import pathlib, resource, ddrci
from ddrci._benchmark.published_plants import quadrotor
problem, solve = quadrotor(), ddrci.solve
used = 1024 * int(pathlib.Path("/proc/self/status").read_text().split("VmSize:")[1].split()[0])
resource.setrlimit(resource.RLIMIT_AS, (used + 60_000_000, resource.getrlimit(resource.RLIMIT_AS)[1]))
try:
    solve(problem, progress=lambda *_: print("started"))
except ddrci.InvalidInput as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The cap is read from /proc")
def test_work_that_does_not_fit_is_refused_before_it_starts():
    printed = subprocess.check_output([sys.executable, "-c", CAPPED], text=True)
    assert printed.startswith("A search in 12 states would need") and "Free some memory" in printed
