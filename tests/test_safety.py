"""`SafetyFilter` against true plants, hostile controllers and independent solvers."""

import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize

from ddrci import (
    Data,
    InvalidInput,
    Plant,
    Polytope,
    Problem,
    Result,
    SafetyFilter,
    SolverFailure,
    largest_set,
    plant,
    solve,
)

SCALAR = Plant(*map(np.array, ([[1.5]], [[1.0]], [4.0], [1.0], [0.1])), 30, np.array([[-1.0]]))


@cache
def rig(name, offset=False, method="largest"):
    """A result, and the true [A B c]. With an offset, the limits are lopsided and far from zero."""
    true = SCALAR if name == "scalar" else plant(name)
    x0, u0 = 300 * offset * true.state_limits, -40 * offset * true.input_limits
    log, ends = true.experiment(seed=2), np.array([-0.8 if offset else -1, 1])
    data = Data.from_matrices(log.X_plus + x0[:, None], log.X + x0[:, None], log.U + u0[:, None])
    limits = (at[:, None] + np.outer(half, ends) for at, half in ((x0, true.state_limits), (u0, true.input_limits)))
    problem = Problem(data, *limits, true.disturbance, offset=offset)
    result = largest_set(problem, tolerance=0.02) if method == "largest" else solve(problem)
    return result, np.c_[true.A, true.B, x0 - true.A @ x0 - true.B @ u0]


def excess(result, x, u):
    """How far the worst next state is beyond each facet, by the certificate's exact LPs."""
    problem, region = result.problem, result.set
    return problem.models.worst(np.r_[x, u][None], region.A)[0] + problem.disturbance.support(region.A) - region.b


def attack(result, model, steps):
    """Ask for wild inputs and for the most harmful ones, while the disturbance pushes towards the nearest facet."""
    guard, rng, problem, region = SafetyFilter(result), np.random.default_rng(0), result.problem, result.set
    (x, u0), corners, scale = problem.operating_point, problem.disturbance.vertices, problem.scaling.input
    wild = u0 + scale * rng.normal(size=(steps, problem.m)) * 10.0 ** rng.choice([0, 0, 1, 3, 12], (steps, 1))
    F, B = region.A / region.geometry.depths[:, None], model[:, problem.n : -1]
    g, states, inputs, facet = region.b / region.geometry.depths, [], [], 0
    for k in range(steps):
        facet = rng.integers(len(F)) if k % 20 == 0 else facet
        u = guard(x, wild[k] if k % 200 < 50 else u0 + 2 * scale * np.sign(F[facet] @ B))
        options = model @ np.concatenate([x, u, [1]]) + corners
        x = options[(options @ F.T - g).max(axis=1).argmax()]
        states.append(x)
        inputs.append(u)
    assert region.contains(states, tolerance=0).all() and problem.state_limits.contains(states, tolerance=0).all()
    assert problem.input_limits.contains(inputs, tolerance=0).all() and guard.fallbacks == 0
    # The true plant is not the worst model, so it stops a little short of the boundary.
    assert (np.array(states) @ F.T - g).max() > -0.05, "the attack never came near the boundary"


@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("scalar", "largest"),
        ("double_integrator", "largest"),
        ("pendulum", "solve"),
        ("triple_integrator", "largest"),
        ("two_masses", "largest"),
    ],
)
def test_hostile_steps(name, method, offset):
    attack(*rig(name, offset, method), steps=2000)


def test_a_known_plant_can_ride_the_boundary():
    true = plant("double_integrator")
    result = largest_set(true.known())
    guard, x, touches = SafetyFilter(result), np.zeros(2), 0
    for k in range(1000):
        x = true.A @ x + true.B @ guard(x, 5 * (-1) ** (k // 50)) + 0.1 * (-1) ** (k // 50)
        assert result.set.contains(x, tolerance=0)
        touches += not result.set.contains(x, tolerance=-1e-8)
    assert touches > 500 and guard.fallbacks == 0


def test_a_tall_D_and_a_triangle_of_inputs():
    rng, A, B = np.random.default_rng(0), np.array([[1.1, 0.8], [-0.2, 1.2]]), np.array([[0.1, 0.3], [1, -0.2]])
    noise = Polytope([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], [0.1] * 6)
    x, u, w = rng.uniform(-2, 2, (2, 40)), rng.uniform(-1, 1, (2, 40)), rng.dirichlet([0.2] * 6, 40) @ noise.vertices
    inputs = Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0.7, 0.9])
    result = largest_set(Problem(Data.from_matrices(A @ x + B @ u + w.T, x, u), [2, 2], inputs, noise), tolerance=0.01)
    attack(result, np.c_[A, B, [0, 0]], steps=200)
    guard = SafetyFilter(result)
    for x in 0.9 * result.set.vertices:
        u = guard(x, [3, -2])
        assert -1e-7 < max(excess(result, x, u).max(), (inputs.A @ u - inputs.b).max()) <= 0


@pytest.mark.parametrize("n", [6, 8])
def test_many_states_and_no_vertices(n):
    rng = np.random.default_rng(n)
    A, B, normals = 0.4 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, 3)), rng.normal(size=(150, n))
    x, u, w = rng.uniform(-1, 1, (n, 80)), rng.uniform(-1, 1, (3, 80)), rng.uniform(-0.002, 0.002, (n, 80))
    problem = Problem(Data.from_matrices(A @ x + B @ u + w, x, u), [5] * n, [1] * 3, [0.002] * n)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    result = Result(problem, Polytope(np.vstack([normals, -normals]), np.ones(300)), np.zeros((3, n)), history=[1])
    attack(result, np.c_[A, B, np.zeros(n)], steps=15)
    assert "vertices" not in vars(result.set)


@pytest.mark.parametrize("name", ["scalar", "double_integrator", "two_masses"])
def test_safe_inputs_pass_untouched_and_others_move_least(name):
    result = rig(name, True)[0]
    guard, rng, (x0, u0) = SafetyFilter(result), np.random.default_rng(1), result.operating_point
    limits, corners, outcomes = result.problem.input_limits, result.set.vertices, set()
    for _ in range(12):
        x = x0 + rng.choice([0.2, 0.9]) * (corners[rng.integers(len(corners))] - x0)
        wanted = u0 + rng.uniform(-1, 1, len(u0)) * result.problem.scaling.input
        u, safe = guard(x, wanted), limits.contains(wanted, 0) and excess(result, x, wanted).max() <= 0
        outcomes.add(bool(safe))
        assert (u.tobytes() == wanted.tobytes()) == safe and u is not wanted
        assert excess(result, x, u).max() <= 0 and np.array_equal(guard(x, u), u)
        if not safe:
            rival = minimize(
                lambda v, wanted=wanted: np.sum((v - wanted) ** 2),
                result.control(x),
                bounds=limits.bounds.T,
                constraints={"type": "ineq", "fun": lambda v, x=x: -excess(result, x, v)},
                tol=1e-10,
            )
            assert np.linalg.norm(u - wanted) == pytest.approx(np.linalg.norm(rival.x - wanted), abs=1e-5)
    assert outcomes == {True, False}


def test_nearest_is_measured_in_shares_of_the_limits():
    """x⁺ = x + u₁ + u₂/1000, so the two inputs are alike but for their units, and give way alike."""
    problem = Problem.from_model([[1]], [[1, 1e-3]], [1], [1, 1000], [0])
    guard = SafetyFilter(Result(problem, [1], [[-0.5], [0]]))
    assert guard(0.8, [0.6, 400]) == pytest.approx([0.2, 0], abs=1e-5)
    assert np.array_equal(guard(0, [1, -1000]), [1, -1000]) and np.array_equal(guard(0, [1e308, -1e308]), [1, -1000])


@pytest.mark.parametrize("method", ["largest", "solve"])
@pytest.mark.parametrize("fault", ["raises", "gives up", "is wrong"])
def test_a_failing_solver_leaves_the_law(method, fault, monkeypatch):
    def broken(point, *constraints):
        if fault == "raises":
            raise SolverFailure("broken")
        return None if fault == "gives up" else point

    result = rig("double_integrator", True, method)[0]
    guard, (x0, u0) = SafetyFilter(result), result.operating_point
    monkeypatch.setattr("ddrci._filter.nearest.project", broken)
    for vertex in result.set.vertices:
        x = x0 + (1 + 5e-10) * (vertex - x0)
        for wanted in (u0 - 9, u0 + 9):
            u = guard(x, wanted)
            assert excess(result, x, u).max() <= 0 and result.problem.input_limits.contains(u, 0)
    assert guard.fallbacks >= len(result.set.vertices)


def test_outside_the_set():
    result = rig("double_integrator")[0]
    strict, lenient, depths = SafetyFilter(result), SafetyFilter(result, strict=False), result.set.b
    for x in [*1.000001 * result.set.vertices, *1.5 * result.set.vertices, [1e300, -1e300]]:
        with pytest.raises(InvalidInput, match="outside the set"):
            strict(x, 0)
        assert abs(lenient(x, 7)) <= 2 and abs(lenient(x, np.nan)) <= 2
    for x in 1.5 * result.set.vertices:
        levels = [(excess(result, x, u) / depths).max() for u in [lenient(x, 7), *np.linspace(-2, 2, 9)]]
        assert levels[0] <= max(min(levels), 0) + 1e-7


def test_bad_arguments():
    result = rig("double_integrator")[0]
    for x, u in [([np.nan, 0], 0), ([0, 0], np.nan), ([0, 0], np.inf), ([0], 0), ([0, 0], [1, 2]), ([0, 0], "up")]:
        with pytest.raises(InvalidInput):
            SafetyFilter(result)(x, u)
    for x, u in [([np.nan], 0), ([0, 0], [np.nan, 2]), ([0, 0], "up")]:
        with pytest.raises(InvalidInput):
            SafetyFilter(result, strict=False).guard(x, u)
    with pytest.raises(InvalidInput, match="must be a Result"):
        SafetyFilter(result.set)


def test_no_cvxpy_is_loaded():
    code = "import ddrci as d, sys; d.SafetyFilter(d.largest_set(d.paper_example()))([1, 0], 9); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "ddrci.exact.safety" in loaded and "cvxpy" not in loaded


def test_input_limits_that_are_as_good_as_absent():
    problem = Problem.from_model([[1]], [[1, 1]], [1], [1e9, 1e9], [0.1])
    guard = SafetyFilter(Result(problem, [1], [[-0.5], [0]]))
    assert guard(0.5, [0.7, 0.3]) == pytest.approx([0.4, 0], abs=1e-6) and guard.fallbacks == 0
