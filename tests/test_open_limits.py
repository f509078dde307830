"""Limits that are absent, one-sided or absurdly wide, judged against the true plant."""

import json

import numpy as np
import pytest

import ddrci
from ddrci import Data, Polytope, Problem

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
    ("states", "inputs"), [([None, 1], [1]), ([1, 1], None), ([1, 1], [1e17]), ([(0, None), 1], [1])]
)
def test_a_log_with_an_open_side_gives_a_set_for_its_plant(states, inputs):
    rng, x, u = np.random.default_rng(0), [np.array([3.0, 0])], []
    for _ in range(300):
        u.append(rng.uniform(-1, 1, 1) - [0.3, 0.7] @ (x[-1] - [0.5, 0]))
        x.append(A @ x[-1] + B @ u[-1] + rng.uniform(-0.002, 0.002, 2))
    problem = Problem(Data(x, u), states, inputs, 0.002, offset=True)
    result = ddrci.solve(problem)
    assert_invariant(result, A, B, problem.disturbance.vertices)
    assert result.set.bounds[1, 1] > 0.99  # The stand-ins do not pinch the limit on the speed


def test_an_unstable_plant_is_bounded_by_its_input_alone():
    result = ddrci.solve(Problem.from_model([[1.5]], [[1]], None, [1], [0.1]))
    assert result.set.bounds[1] == pytest.approx((1 - 0.1) / 0.5, rel=0.01)


def test_huge_numbers_and_none_give_the_quadrotor_the_same_stand_ins(shared):
    case = json.loads((shared / "cases/known/quadrotor.json").read_text())
    ends = np.array(case["state_limits"], dtype=float)
    boxes = []
    for none in (1e6, 1e17, np.inf):
        limits = np.where(np.isnan(ends), [-none, none], ends)
        problem = Problem.from_model(case["A"], case["B"], limits, case["input_limits"], case["disturbance"])
        boxes.append(problem.working_limits.states.bounds)
    assert np.allclose(boxes, boxes[-1])


def test_a_huge_limit_on_a_rolling_position_keeps_a_long_set():
    volumes = [ddrci.solve(Problem.from_model(A, B, [wide, 1], [1], PUSH)).volume for wide in (10, 1e3, 1e6, 1e17)]
    assert (np.diff(volumes) >= 0).all() and volumes[-1] > 1e5
