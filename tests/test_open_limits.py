"""Limits that are absent, one-sided or absurdly wide, judged against the true plant."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linprog

import ddrci
from ddrci import Data, Polytope, Problem
from ddrci._benchmark.published_plants import sampled_plant, unit_lqr

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
PUSH = (0.4 * B) @ Polytope.box([-1], [1])


def assert_invariant(result, A, B, corners, c=0):
    x = result.set.vertices
    u = result.control(x)
    assert result.problem.state_limits.contains(x, tolerance=0).all()
    assert result.problem.input_limits.contains(u, tolerance=0).all()
    for w in corners:
        assert result.set.contains(x @ A.T + u @ B.T + c + w, tolerance=0).all()


@pytest.mark.parametrize("speed", [1e3, 1e6, 1e9, 1e17, np.inf, None, (-1e17, 5)])
def test_no_way_of_writing_none_shrinks_the_set(speed):
    result = ddrci.solve(Problem.from_model(A, B, [1, speed], [1], PUSH))
    assert result.volume == pytest.approx(3.86, abs=0.005)
    assert "stand-in" in str(result)
    assert_invariant(result, A, B, PUSH.vertices)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_stand_ins_do_not_depend_on_units(unit):
    S = np.diag([unit, 1 / unit])
    plain = Problem.from_model(A, B, [1, None], [1], PUSH)
    other = Problem.from_model(S @ A @ np.linalg.inv(S), S @ B, [unit, None], [1], S @ PUSH)
    assert other.working_limits.states.bounds == pytest.approx(plain.working_limits.states.bounds @ S, rel=1e-3)


@pytest.mark.parametrize(
    ("states", "inputs"), [([None, 1], [1]), ([1e17, 1], [1]), ([1, 1], None), ([1, 1], [1e17]), ([(0, None), 1], [1])]
)
def test_a_log_with_an_open_side_gives_a_set_for_its_plant(states, inputs):
    rng, x, u = np.random.default_rng(0), [np.array([3.0, 0])], []
    for _ in range(300):
        u.append(rng.uniform(-1, 1, 1) - [0.3, 0.7] @ (x[-1] - [0.5, 0]))
        x.append(A @ x[-1] + B @ u[-1] + rng.uniform(-0.002, 0.002, 2))
    problem = Problem(Data(x, u), states, inputs, 0.002, offset=True)
    result = ddrci.solve(problem)
    assert_invariant(result, A, B, problem.disturbance.vertices)
    assert np.abs(result.set.bounds[:, 1]).max() > 0.99  # The stand-ins do not pinch the limit on the speed


def test_an_unstable_plant_is_bounded_by_its_input_alone():
    result = ddrci.solve(Problem.from_model([[1.5]], [[1]], None, [1], [0.1]))
    assert result.set.bounds[1] == pytest.approx((1 - 0.1) / 0.5, rel=0.01)


def random_problem(seed, wide, units=1.0):
    """Two or three states, of which the first one or two have the limit `wide`; in `units` of each channel."""
    rng, n = np.random.default_rng(seed), 2 + seed % 2
    rates = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.7)
    rig = sampled_plant(rates, rng.normal(size=(n, 1)), 0.2, np.ones(n), [1], 0.003 * (seed // 2 % 2))
    x, u = np.split(units ** rng.uniform(-1, 1, n + 1), [n])
    limits = np.where(np.arange(n) <= seed // 4 % 2, wide, 1)
    A, B = x[:, None] * rig.A / x, x[:, None] * rig.B / u
    return Problem.from_model(A, B, x * limits, u, x * rig.disturbance), x.prod()


def assert_never_much_smaller(volumes):
    assert (np.array(volumes) >= 0.95 * np.maximum.accumulate(volumes)).all(), volumes


@pytest.mark.parametrize("seed", range(8))
def test_widening_or_removing_a_limit_loses_at_most_a_twentieth(seed):
    assert_never_much_smaller([ddrci.solve(random_problem(seed, wide)[0]).volume for wide in (3, 1e4, 1e17, np.inf)])


@pytest.mark.parametrize("seed", range(8))
def test_a_change_of_units_changes_nothing(seed):
    wide = [np.inf, 1e5, 1e17][seed % 3]
    (plain, _), (other, factor) = random_problem(seed, wide), random_problem(seed, wide, units=1e14)
    assert other.scaled.model == pytest.approx(plain.scaled.model, rel=1e-6, abs=1e-12)
    assert ddrci.solve(other).volume / factor == pytest.approx(ddrci.solve(plain).volume, rel=5e-3)


def test_a_rolling_position_is_as_long_as_its_limit():
    millimetres = np.diag([1e3, 1, 1, 1])
    pair = millimetres @ block_diag(A, A) @ np.linalg.inv(millimetres), millimetres @ block_diag(B, B)
    results = [ddrci.solve(Problem.from_model(*pair, [wide, 1, 1, 1], 1, 0)) for wide in (1e4, 2e7, None)]
    assert results[1].set.contains([1.99e7, 0, 0, 0]) and results[2].set.contains([9e7, 0, 0, 0])
    assert results[0].volume > 142e3 and results[1].volume > 2000 * results[0].volume


def test_limits_wider_than_a_short_log_can_bear_give_the_same_set():
    plant = ddrci.plant("double_integrator")
    results = [ddrci.solve(Problem(plant.experiment(), wide, [2], [0.1, 0.1])) for wide in (100, None)]
    assert results[1].volume > results[0].volume
    assert_invariant(results[1], plant.A, plant.B, results[1].problem.disturbance.vertices)


def test_the_open_side_of_a_lopsided_limit_costs_nothing():
    problems = [Problem.from_model(A, B, [(-1, wide), 1], [1], PUSH) for wide in (3, None)]
    assert_never_much_smaller([ddrci.solve(problem).volume for problem in problems])


def test_a_stable_plant_without_state_limits_may_start_anywhere():
    result = ddrci.solve(Problem.from_model([[0.9]], [[0.01]], None, [1], [0]))
    assert result.set.contains([[-1e4], [1e4]]).all()
    assert ddrci.SafetyFilter(result)([5e3], [0.7]) == pytest.approx([0.7])


def test_no_stand_in_shuts_out_an_included_state():
    assert ddrci.solve(Problem.from_model([[0.9]], [[0.01]], None, [1], 0), include=[1e7]).set.contains([1e7])
    assert ddrci.solve(Problem.from_model(A, B, [1e9, 1], [1], 0), include=[3e5, 0]).set.contains([3e5, 0])


def test_no_stand_in_touches_the_bounded_set_of_a_gain():
    A, B = np.array([[1.001, -0.05, -0.001], [-0.05, 1.003, 0.05], [-0.001, 0.05, 1.001]]), np.c_[[0, 0.001, 0.05]]
    problem = Problem.from_model(A, B, None, [1.25], 0)
    K = unit_lqr(problem)
    rows = np.vstack([sign * K @ np.linalg.matrix_power(A + B @ K, k) for k in range(400) for sign in (1, -1)])
    frame = np.linalg.inv(np.linalg.qr(rows, mode="r"))
    reach = [-linprog(-axis, rows @ frame, np.full(len(rows), 1.25), bounds=(None, None)).fun for axis in frame]
    result = ddrci.set_for(problem, K)
    assert result.set.bounds[1] == pytest.approx(reach, rel=1e-4) and "no stand-in" in result.notes[0]
    assert ddrci.set_for(problem.replace(state_limits=10), K).volume == pytest.approx(43, abs=0.1)


def test_a_huge_stated_limit_bounds_the_set_of_a_gain():
    result = ddrci.set_for(Problem.from_model(0.5 * np.eye(2), [1, 1], [1, 1e17], [1], 0.1), [0, 0])
    assert result.set.bounds[1] == pytest.approx([1, 1e17], rel=1e-6)


@pytest.mark.parametrize(
    ("limits", "words", "far"),
    [
        (Polytope([[1, 0], [-1, 0]], [1, 1]), "do not bound x2 under", [0.99, 1e4]),
        (Polytope([[1, 0], [-1, 0], [0, -1]], [1, 1, 1]), "do not bound x2 from above", [0.99, 1e4]),
        (Polytope([[1, -1], [-1, 1]], [1, 1]), "open along", [1e4 + 0.99, 1e4]),
    ],
)
def test_an_unbounded_set_is_cut_far_out_and_only_where_it_is_open(limits, words, far):
    result = ddrci.set_for(Problem.from_model(0.5 * np.eye(2), [1, 0.5], limits, [1], 0.1), [0, 0])
    assert words in result.notes[0] and result.set.contains(far)
