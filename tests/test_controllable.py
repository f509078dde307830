"""N-step controllable sets, against plain LPs over trajectories and against the true plant."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

from ddrci import InvalidInput, Polytope, Problem, controllable_set, paper_example, plant, solve
from ddrci._benchmark.bench_geometry import _chain, _textbook_loop

CART = [[1, 0.1], [0, 1]], [0.005, 0.1]


def planned_support(problem, target, steps, direction):
    """By one LP in the first state and all the inputs."""
    n, m, model = problem.n, problem.m, problem.models.center
    x, rows, bounds = np.eye(n, n + steps * m + 1), [], []

    def require(limits, z):
        rows.append(limits.A @ z[:, :-1])
        bounds.append(limits.b - limits.A @ z[:, -1])

    for k in range(steps):
        z = np.vstack([x, np.eye(m, x.shape[1], n + k * m)])
        require(problem.state_limits, x)
        require(problem.control_limits, z)
        x = model @ np.vstack([z, np.eye(x.shape[1])[-1]])
    require(target & problem.state_limits, x)
    goal = np.append(direction, np.zeros(steps * m))
    found = linprog(-goal, np.vstack(rows), np.concatenate(bounds), bounds=(None, None))
    return np.inf if found.status else -found.fun


def can_reach(problem, model, x, target):
    """Whether one allowed input takes `x` into `target` under [A B] for every disturbance."""
    A, B = np.hsplit(model, [problem.n])
    limits = problem.control_limits
    rows = np.vstack([target.A @ B, limits.A[:, problem.n :]])
    room = target.b - problem.disturbance.support(target.A) - target.A @ A @ x
    bounds = np.concatenate([room, limits.b - limits.A[:, : problem.n] @ x])
    return linprog(np.zeros(problem.m), rows, bounds + 1e-9, bounds=(None, None)).success


def test_the_textbook_loop_grows_no_false_facets():
    masses = _chain(2)
    for region in (_textbook_loop(masses, 7), controllable_set(masses, 0.2, 7)):
        assert len(region.reduced().b) == 380
    assert _textbook_loop(masses, 10).support(np.ones(4)) == pytest.approx(5.10839, abs=1e-5)


@pytest.mark.parametrize(("n", "m", "steps"), [(1, 1, 3), (2, 1, 12), (3, 2, 4), (4, 1, 5), (7, 2, 8)])
@pytest.mark.parametrize("limit", [2, None])
def test_known_plants_agree_with_one_lp(n, m, steps, limit):
    rng = np.random.default_rng([n, m])
    A, B, units = expm(0.3 * rng.normal(size=(n, n))), 0.4 * rng.normal(size=(n, m)), 10.0 ** rng.integers(-5, 6, n)
    plain = Problem.from_model(A, B, limit, [[-1, 0.7]] * m, 0)
    target = Polytope.box(-0.1 * np.ones(n), 0.3 * np.ones(n))
    limits = None if limit is None else limit * units
    other = Problem.from_model(units[:, None] * A / units, units[:, None] * B, limits, plain.input_limits, 0)
    region = controllable_set(other, np.diag(units) @ target, steps)
    for direction in rng.normal(size=(3, n)):
        assert region.support(direction / units) == pytest.approx(planned_support(plain, target, steps, direction))
        corner, inside = region.support_points(direction / units)[0], 0.01 * units
        assert corner in region and corner + 1e-6 * (corner - inside) not in region


@pytest.mark.parametrize(
    ("problem", "target"),
    [
        (Problem.from_model(*CART, None, 1, 0), Polytope.from_vertices([[0, 0]])),
        (Problem.from_model(*CART, None, 1, 0), Polytope.box([-1, None], [1, None])),
        (Problem.from_model(*CART, 5, 1, 0, rate_limits=[0.3]), Polytope.box([0, 0, None], [1, 1, None])),
        (Problem.from_model(*CART, 5, 1, 0, delay=1), Polytope.box([0, 0, None], [1, 1, None])),
        (Problem.from_model([[0.9]], [[1]], [[30, 60]], [[0, 4]], 0, c=[2]), Polytope.box([44], [45])),
        (Problem.from_model([[0.9, 0.2], [-0.2, 0.9]], None, 1, None, 0), Polytope.box([0, 0], [0.3, 0.3])),
        (_chain(2), Polytope.from_vertices([[0, 0, 0, 0]])),
    ],
    ids=["point", "strip", "rate", "delay", "offset", "no input", "point in 4 states"],
)
def test_every_kind_of_target_and_limit(problem, target):
    region, axes = controllable_set(problem, target, 6), np.eye(problem.n)
    for direction in (*axes, -axes.sum(axis=0)):
        assert region.support(direction) == pytest.approx(planned_support(problem, target, 6, direction), abs=1e-7)


@pytest.mark.parametrize("name", ["double_integrator", "pendulum", "triple_integrator"])
def test_the_true_plant_gets_from_each_set_of_a_log_to_the_one_before(name):
    true = plant(name)
    problem, known = true.problem(), true.known()
    target = 0.3 * problem.state_limits
    earlier, later = (controllable_set(problem, target, steps) for steps in (3, 2))
    assert all(can_reach(known, known.model, x, later) for x in earlier.vertices[:: 1 + len(earlier.vertices) // 40])
    exact = controllable_set(known, target, 3)
    assert earlier <= exact and earlier.volume > 0.9 * exact.volume


def test_the_sets_of_an_invariant_target_are_nested():
    result = solve(paper_example())
    assert result.set <= controllable_set(result.problem, result, 1) <= controllable_set(result.problem, result, 2)


def test_one_input_serves_every_model_of_a_hull():
    """For x⁺ = a x + u with a in [1, 2], the two next states are x apart, and both must be within ±0.5."""
    hull = Problem.from_models([([[1]], [[1]]), ([[2]], [[1]])], [5], [3], 0)
    assert controllable_set(hull, [0.5], 1).bounds.ravel() == pytest.approx([-1, 1])


def test_too_many_facets_cost_volume_and_a_warning():
    problem = Problem.from_model(*CART, 5, 1, [0, 0.01])
    exact = controllable_set(problem, 0.2, 20)
    with pytest.warns(UserWarning, match="max_facets=16"):
        coarse = controllable_set(problem, 0.2, 20, max_facets=16)
    assert len(coarse.b) <= 16 < len(exact.b) and coarse <= exact and not coarse.is_empty


def test_a_constant_state_keeps_the_limits_of_the_target():
    A, B = [[1, 0.1, 0], [0, 1, 0], [0, 0, 1]], [0.005, 0.1, 0]
    with pytest.warns(UserWarning, match="max_facets"):
        region = controllable_set(Problem.from_model(A, B, 5, 1, [0, 0.01, 0]), [0.2, 0.2, 1], 12, max_facets=16)
    assert region.bounds[:, 2] == pytest.approx([-1, 1])


def test_a_target_that_the_disturbance_overshoots_has_no_set():
    for problem in (paper_example(), plant("double_integrator").known()):
        assert controllable_set(problem, 0.05, 3).is_empty


def test_twelve_states_need_no_facets():
    region = controllable_set(_chain(6), 0.2, 10)
    shadow = region.project([0, 7])
    assert shadow.support([1, 2]) == pytest.approx(region.support(np.eye(12)[0] + 2 * np.eye(12)[7]))
    assert Polytope.from_vertices(0.01 * np.eye(12)) <= region and "on request" in repr(region)
    with pytest.raises(InvalidInput, match="too many facets"):
        _ = region.A


@pytest.mark.parametrize(
    ("problem", "target", "steps", "message"),
    [
        (_chain(3).replace(disturbance=0.01), 0.2, 3, "disturbance=0"),
        (_chain(3), 0.2, 5000, "at most"),
        (_chain(3).replace(state_limits=None, input_limits=None), 0.2, 3, "Give a limit"),
        (paper_example(), Polytope.from_vertices([[0, 0]]), 1, "flat"),
        (paper_example(), Polytope.box([0], [1]), 1, "coordinates"),
        (paper_example(), 0.2, -1, "steps"),
        (paper_example(), 0.2, 10**9, "largest_set"),
    ],
)
def test_what_cannot_be_done_is_refused(problem, target, steps, message):
    with pytest.raises(InvalidInput, match=message):
        controllable_set(problem, target, steps)


def test_a_log_without_state_limits_has_the_sets_of_one_with_wide_limits():
    wide, unlimited = (paper_example().replace(state_limits=limits) for limits in (100, None))
    assert controllable_set(unlimited, 0.5, 3).volume == pytest.approx(controllable_set(wide, 0.5, 3).volume, rel=1e-3)


def test_a_target_of_zero_is_the_origin():
    assert controllable_set(Problem.from_model([[2]], [[1]], 5, 1, 0), 0, 2).bounds.ravel() == pytest.approx(
        [-0.75, 0.75]
    )


@pytest.mark.parametrize("value", [0, 0.01, 0.1])
@pytest.mark.parametrize("steps", [3, 6, 8])
def test_a_slice_of_an_unlisted_set_ends_where_the_set_does(steps, value):
    L = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3)
    held = expm(0.5 * np.block([[0 * L, np.eye(3), np.zeros((3, 2))], [L, 0 * L, np.eye(3, 2)], [np.zeros((2, 8))]]))
    region = controllable_set(Problem.from_model(held[:6, :6], held[:6, 6:], 4, 0.5, 0), [0.2] * 6, steps)
    edge = region.slice(dict.fromkeys(range(2, 6), value)).support_points([1, 0])[0]
    assert [region.contains([edge[0] + step, edge[1], *[value] * 4]) for step in (0, 1e-3)] == [True, False]


@pytest.mark.parametrize("limit", [2, 1e9, None])
@pytest.mark.parametrize("size", [0, 0.1])
@pytest.mark.parametrize(("order", "count", "steps"), [(2, 2, 8), (2, 3, 7), (3, 3, 5)])
def test_chains_of_integrators_reach_a_point_or_a_box_under_any_limits(order, count, steps, size, limit):
    held = expm(0.3 * np.eye(order + 1, k=1))
    A, B = (np.kron(np.eye(count), part) for part in np.hsplit(held[:-1], [order]))
    problem = Problem.from_model(A, B, limit, [[-1, 0.5]] * count, 0)
    target, direction = Polytope.box([-size] * len(A), [size] * len(A)), np.cos(np.arange(len(A)))
    region = controllable_set(problem, target, steps)
    assert region.support(direction) == pytest.approx(planned_support(problem, target, steps, direction), rel=1e-8)
    assert region.support_points(direction)[0] in region
