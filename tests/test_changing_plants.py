"""Hulls of models, parameters and exogenous signals: known answers, and each result against the true plant."""

from itertools import product

import numpy as np
import pytest

from ddrci import (
    Data,
    Infeasible,
    InvalidInput,
    NotInformative,
    Polytope,
    Problem,
    Result,
    SafetyFilter,
    certify,
    gain_for,
    largest_set,
    set_for,
    smallest_set,
    solve,
)
from ddrci._benchmark.published_plants import experiment, scaled_integrator

RIG = scaled_integrator()
LIMITS = RIG.state_limits, RIG.input_limits, RIG.disturbance


def assert_safe(result, models, bound):
    """From the vertices and from points between them; each of `models` acts on (x, u, 1)."""
    corners = result.set.vertices
    x = np.vstack([corners, np.random.default_rng(0).dirichlet(np.full(len(corners), 0.05), 10) @ corners])
    u = result.control(x)
    assert result.problem.state_limits.contains(x).all() and result.problem.input_limits.contains(u).all()
    for model, signs in product(models, product([-1, 1], repeat=len(bound))):
        assert result.set.contains(np.c_[x, u, np.ones(len(x))] @ model.T + np.multiply(signs, bound)).all()


def assert_safe_at_both_ends(result):
    assert_safe(result, [np.c_[model, [0, 0]] for model in RIG.corners()], RIG.disturbance)


@pytest.fixture(scope="module")
def learned():
    return solve(RIG.problem(0, 100))


def test_known_answers():
    largest, linear = largest_set(RIG.known()), solve(RIG.known())
    assert 0.999 * 28.197 <= largest.volume <= 28.1975 and largest.outer.volume >= 28.1965
    assert 0.99 * 26.05 <= linear.volume <= largest.volume
    assert_safe_at_both_ends(largest)
    assert_safe_at_both_ends(linear)


def test_a_model_inside_the_hull_changes_nothing():
    pairs = [np.hsplit(RIG.at([p]), [2]) for p in (-0.25, 0.1, 0.25)]
    assert largest_set(Problem.from_models(pairs, *LIMITS)).volume == pytest.approx(28.197, rel=1e-3)


@pytest.mark.parametrize(("T", "seed"), [(100, 0), (100, 1), (400, 0)])
def test_the_largest_set_of_a_log(T, seed):
    result = largest_set(RIG.problem(seed, T), tolerance=0.005)
    assert (25 if T == 100 else 27.2) < result.volume < 28.197
    assert_safe_at_both_ends(result)


def test_a_gain_from_a_log_and_a_gain_for_its_set(learned):
    assert 23 < learned.volume < 26.06
    assert_safe_at_both_ends(learned)
    assert_safe_at_both_ends(gain_for(learned.problem, learned.set))


def test_a_counterexample_is_a_step_at_the_parameter_that_it_names(learned):
    found = certify(learned.problem, Polytope.box([-2, -1], [2, 1]), learned.K).counterexample
    step = RIG.at(found.parameters) @ np.r_[found.vertex, found.input] + found.disturbance
    assert abs(found.parameters[0]) == 0.25 and np.allclose(step, found.next_state, atol=0.3)


@pytest.mark.parametrize("told", [False, True])
def test_a_filtered_run_while_the_parameter_jumps(learned, told):
    guard, rng, x, furthest = SafetyFilter(learned), np.random.default_rng(0), np.zeros(2), 0
    for t in range(120):
        p = rng.choice([-0.25, 0.25], 1)
        u = guard(x, [(-1) ** (t // 15)], parameters=p if told else None)
        x = RIG.at(p) @ np.r_[x, u] + rng.choice([-1, 1]) * RIG.disturbance
        assert learned.set.contains(x) and abs(u[0]) <= 1
        furthest = max(furthest, abs(x[0]))
    assert furthest > 3


def test_a_saved_result_still_knows_its_parameter(learned, tmp_path):
    learned.save(tmp_path / "result.json")
    loaded = Result.load(tmp_path / "result.json")
    assert loaded.certificate.invariance == pytest.approx(learned.certificate.invariance, abs=1e-7)
    assert loaded.replay(experiment(RIG, 5, 50)).holds


def building(T=200):
    """A room and its wall, with an offset. The heater's strength is a parameter, and the outdoor air a load."""
    rng = np.random.default_rng(0)
    u, p, outdoor = rng.uniform(0, 4, T), rng.uniform(0.6, 1.4, T), rng.uniform(-20, 30, T)
    x = np.full((T + 1, 2), 18.0)
    for t in range(T):
        x[t + 1] = building_model(p[t], outdoor[t]) @ np.r_[x[t], u[t], 1] + rng.uniform(-0.02, 0.02, 2)
    return Data(x, u, parameters=p, exogenous=outdoor, parameter_names=["strength"], exogenous_names=["outdoor"])


def building_model(p, outdoor):
    return np.array([[0.7, 0.25, 0.8 * p, 0.05 * outdoor + 0.1], [0.2, 0.75, 0, 0.05 * outdoor]])


def building_problem(outdoor):
    states = {"x1": [18, 23], "x2": [14, 21]}
    signals = {"parameter_limits": [[0.9, 1.1]], "exogenous_limits": [outdoor]}
    return Problem(building(), states, [[0, 4]], [0.02, 0.02], offset=True, **signals)


@pytest.mark.parametrize(
    "method",
    [solve, largest_set, lambda p: set_for(p, [-0.5, -0.3]), lambda p: smallest_set(p, [-0.5, -0.3])],
    ids=["solve", "largest_set", "set_for", "smallest_set"],
)
def test_a_load_a_parameter_and_an_offset_together(method):
    models = [building_model(p, outdoor) for p, outdoor in product([0.9, 1.1], [0, 10])]
    assert_safe(method(building_problem([0, 10])), models, [0.02, 0.02])


def test_a_load_costs_its_limits_in_use_and_not_its_size_in_the_log():
    assert largest_set(building_problem([4, 6])).volume > 0.9 * 35
    with pytest.raises(Infeasible) as caught:
        largest_set(building_problem([-20, 30]))
    assert caught.value.proved


@pytest.mark.parametrize("kind", ["still", "copies a state", "copies the input"])
def test_a_parameter_that_tells_nothing_is_named(kind):
    data = experiment(RIG, 0, 60)
    p = {"still": np.full(60, 0.1), "copies a state": data.X[0], "copies the input": data.U[0]}[kind]
    with pytest.raises(NotInformative, match="p1"):
        Problem(data.replace(parameters=p[None]), *LIMITS, offset=True, parameter_limits=[0.25])


def test_limits_far_past_the_log_are_reported():
    assert any("far past" in note for note in RIG.problem(0, 60).replace(parameter_limits=[1]).notes)


def test_models_of_different_shapes_are_refused():
    with pytest.raises(InvalidInput, match="shape"):
        Problem.from_models([(np.eye(2), [0, 1]), (np.eye(3), [0, 0, 1])], *LIMITS)


def test_a_parameter_outside_its_limits_at_run_time_is_refused(learned):
    with pytest.raises(InvalidInput, match="p1"):
        SafetyFilter(learned)([0, 0], [0], parameters=[0.3])
