"""`set_for`, `smallest_set` and `nominal` against series, plain iterations and the plants that made the logs."""

import re
from itertools import product

import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection

from ddrci import (
    Data,
    Infeasible,
    InvalidInput,
    Polytope,
    Problem,
    Result,
    certify,
    paper_example,
    plant,
    set_for,
    smallest_set,
)
from ddrci._benchmark.published_plants import mass_chain, scaled_integrator, unit_lqr

A, B, K = np.array([[1.0, 1], [0, 1]]), np.array([[0.0], [1]]), np.array([[-0.3, -1.1]])
BOTH = pytest.mark.parametrize("method", [set_for, smallest_set])


def minimal_support(closed, bound, directions):
    """The support function of the minimal set, from its series."""
    total = np.zeros(len(directions))
    while np.abs(directions).max() > 1e-12:
        total += np.abs(directions) @ bound
        directions = directions @ closed
    return total


def maximal_volume(loops, rows, bound, rounds=60):
    """The textbook iteration on the set `rows` x ≤ 1, which closes in from outside."""
    for _ in range(rounds):
        rows = np.vstack([rows, *(rows @ loop / (1 - np.abs(rows) @ bound)[:, None] for loop in loops)])
        rows = rows[ConvexHull(rows).vertices]
    return ConvexHull(HalfspaceIntersection(np.c_[rows, -np.ones(len(rows))], 0 * bound).intersections).volume


def box_rows(half_widths, signals):
    rows = signals / np.array(half_widths, dtype=float)[:, None]
    return np.vstack([rows, -rows])


def assert_invariant(result, model, bound):
    """`model` acts on (x, u, 1); `bound` is the disturbance in the whole state."""
    x = result.set.vertices
    z = np.c_[x, result.control(x)]
    assert result.problem.state_limits.contains(x).all() and result.problem.control_limits.contains(z).all()
    for signs in product([-1, 1], repeat=len(bound)):
        assert result.set.contains(np.c_[z, np.ones(len(z))] @ np.transpose(model) + np.multiply(signs, bound)).all()


def with_offset(c, T=80):
    rng, x = np.random.default_rng(0), np.zeros((T + 1, 2))
    u = rng.uniform(-1, 1, (T, 1))
    for t in range(T):
        u[t] += K @ x[t]
        x[t + 1] = A @ x[t] + B @ u[t] + c + rng.uniform(-0.1, 0.1, 2)
    return Problem(Data(x, u), [3, 3], [2], [0.1, 0.1], offset=True)


@pytest.mark.parametrize("tolerance", [0.01, 1e-4])
def test_smallest_set_meets_its_tolerance(tolerance):
    problem = Problem.from_model(A, [0.5, 1], None, None, [0.1, 0.1])
    gain = np.array([[-0.66085, -1.32606]])
    sides = np.hstack([0.1 * np.linalg.matrix_power(A + [[0.5], [1]] @ gain, k) for k in range(40)])
    area = 2 * np.abs(np.outer(sides[0], sides[1]) - np.outer(sides[1], sides[0])).sum()
    result = smallest_set(problem, gain, tolerance=tolerance)
    assert area == pytest.approx(0.16136, rel=1e-4)
    assert result.least_volume <= area * (1 + 1e-9) and area <= result.volume <= (1 + tolerance) * area


@pytest.mark.parametrize(
    "closed",
    [
        np.array([[1, 0.2, -1], [0, 1, -0.2], [0, 0, 0.6]]) + np.outer([0, 0, 0.6], [1.15712, 0.64707, -2.10636]),
        0.99 * np.array([[np.cos(0.1), np.sin(0.1)], [-np.sin(0.1), np.cos(0.1)]]),
        np.array([[-0.995]]),
        np.array([[0.0, 1], [0, 0]]),
    ],
    ids=["three states", "slow turn", "one state", "deadbeat"],
)
def test_smallest_set_is_close_to_the_series_in_every_direction(closed):
    bound, directions = np.full(len(closed), 5), np.random.default_rng(0).normal(size=(100, len(closed)))
    result = smallest_set(Problem.from_model(closed, None, None, None, bound), None)
    ratios = result.set.support(directions) / minimal_support(closed, bound, directions)
    assert result.gap <= 0.01 and ratios.min() >= 1 and ratios.max() < 1.015


@pytest.mark.parametrize("name", ["two_masses", "three_masses"])
def test_the_stated_tightness_is_true_when_the_facets_run_out(name):
    true = plant(name)
    result, axes = smallest_set(true.known(), true.feedback, max_facets=300), np.eye(len(true.A))
    ratios = result.set.support(axes) / minimal_support(true.A + true.B @ true.feedback, true.disturbance, axes)
    stated = float(re.search(r"reaches at most ([\d.]+)%", result.notes[0])[1]) / 100
    assert ratios.min() >= 1 and ratios.max() <= 1 + stated and len(result.set.b) <= 300 and "cap" in result.notes[1]


@pytest.mark.parametrize("bound", [[0, 0], [0.1, 0]])
def test_a_flat_minimal_set_gets_a_thin_cover(bound):
    result = smallest_set(Problem.from_model(0.5 * np.eye(2), B, [1, 1], [1], bound), [0, 0])
    assert np.allclose(result.set.bounds[1], 2 * np.array(bound), atol=1e-3) and "flat" in result.notes[-1]
    assert result.gap is None


def test_a_disturbance_that_pushes_one_way_moves_both_sets():
    """x⁺ = 0.5 x + w with w from 0.1 to 0.2 settles between 0.2 and 0.4."""
    problem = Problem.from_model([[1.5]], [[1]], [1], [2], [[0.1, 0.2]])
    assert np.allclose(smallest_set(problem, [-1]).set.bounds[:, 0], [0.2, 0.4], atol=1e-3)
    assert np.allclose(set_for(problem, [-1]).set.bounds[:, 0], [-1, 1], atol=1e-5)


@BOTH
def test_units_and_position_do_not_matter(method):
    scale, far = np.array([1e4, 1e-3]), np.array([1e9, 0])
    turned = scale[:, None] * A / scale
    limits = Polytope.box(far - 2 * scale, far + 2 * scale)
    moved = Problem.from_model(
        turned, scale[:, None] * B, limits, [2], 0.1 * scale, c=far - turned @ far, operating_point=(far, [0])
    )
    plain = method(plant("double_integrator").known(), K)
    assert method(moved, K / scale).volume / scale.prod() == pytest.approx(plain.volume, rel=0.01)


def test_set_for_matches_the_textbook_iteration():
    true = plant("triple_integrator")
    rows = box_rows([*true.state_limits, *true.input_limits], np.vstack([np.eye(3), true.feedback]))
    exact = maximal_volume([true.A + true.B @ true.feedback], rows, true.disturbance)
    assert set_for(true.known(), true.feedback).volume == pytest.approx(exact, rel=1e-5)


def test_set_for_is_within_its_tolerance_for_a_hull_of_models():
    rig = scaled_integrator()
    lift = np.vstack([np.eye(2), rig.feedback])
    exact = maximal_volume([model @ lift for model in rig.corners()], box_rows([5, 5, 1], lift), rig.disturbance)
    assert 0.998 * exact <= set_for(rig.known(), rig.feedback).volume <= exact


def test_set_for_is_within_its_tolerance_for_a_log():
    """Every feasible model is a mean of those whose rows are corners of the cells."""
    problem, lift = paper_example(T=8), np.vstack([np.eye(2), K])
    models = problem.models
    deltas = product(*(cell.corners for cell in models.cells))
    loops = [(models.center + models.E @ np.array(delta) @ models.R)[:, :3] @ lift for delta in deltas]
    exact = maximal_volume(loops, box_rows([2, 2, 2], lift), np.full(2, 0.1), rounds=12)
    assert 0.998 * exact <= set_for(problem, K).volume <= exact


@pytest.mark.parametrize("speed", [1e3, 1e17, None])
def test_stand_ins_take_nothing_from_a_gain(speed):
    slow, push, gain = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]]), np.array([[-30, -9]])
    exact = maximal_volume([slow + push @ gain], box_rows([1, 1e3], np.eye(2)), np.array([0.002, 0.04]))
    result = set_for(Problem.from_model(slow, push, [1, speed], None, [0.002, 0.04]), gain)
    assert result.volume == pytest.approx(exact, rel=1e-4)


def test_a_counterexample_in_many_states_starts_inside_the_set():
    rig = plant("four_masses")
    region = set_for(rig.known(), rig.feedback).set
    step = certify(rig.problem(), region, rig.feedback).counterexample
    assert region.contains(step.vertex) and not region.contains(step.next_state)


def test_the_terminal_set_of_twenty_states_is_the_maximal_one():
    """Along random rays, it ends where a simulation first breaks a limit."""
    problem = mass_chain(10)
    (A, B), gain = np.hsplit(problem.model, [20]), unit_lqr(problem)
    result, rays = set_for(problem, gain), np.random.default_rng(0).normal(size=(20, 200))
    x, use = rays, np.zeros(200)
    for _ in range(300):
        use = np.max([use, np.abs(x).max(axis=0) / 4, np.abs(gain @ x).max(axis=0) / 0.5], axis=0)
        x = (A + B @ gain) @ x
    assert (result.set.A @ rays / result.set.b[:, None]).max(axis=0) == pytest.approx(use, rel=1e-5)


@BOTH
def test_with_an_offset(method):
    c = [0.2, -0.3]
    assert_invariant(method(with_offset(c), K), np.c_[A, B, c], [0.1, 0.1])


@BOTH
def test_with_a_rate_limit(method):
    result = method(paper_example(T=60).replace(rate_limits=[1.5]), K)
    assert_invariant(result, [[1, 1, 0, 0, 0], [0, 1, 0, 1, 0], [0, 0, 0, 1, 0]], [0.1, 0.1, 0])


@BOTH
def test_with_a_parameter(method):
    rig = scaled_integrator()
    result = method(rig.problem(0, 400), rig.feedback)
    for model in rig.corners():
        assert_invariant(result, np.c_[model, [0, 0]], rig.disturbance)


@BOTH
def test_with_memory_the_true_plant_stays_in_the_set(method):
    """A lag of second order, of which one state is measured, under a gain on that state alone."""
    lag, rng = np.array([[0.6, 0.4], [0, 0.5]]), np.random.default_rng(0)
    x, u = np.zeros((601, 2)), rng.uniform(-1, 1, (600, 1))
    for t in range(600):
        x[t + 1] = lag @ x[t] + 0.5 * B @ u[t] + rng.uniform(-0.01, 0.01, 2)
    result = method(Problem(Data(x[:, :1], u), [1], [1], memory=1), [-0.3])
    control, state = result.controller(), np.zeros(2)  # The controller raises if the state leaves the set
    for _ in range(100):
        state = lag @ state + 0.5 * B @ control(state[:1]) + rng.uniform(-0.01, 0.01, 2)
    assert result.set.dimension == 2


@BOTH
def test_reasons_for_no_set(method):
    known = plant("double_integrator").known()
    for problem, gain, words, obstacle in [
        (known, -K, "pass -K", "sign"),
        (known, [-3, 0], "unstable", "gain"),
        (known, [-0.05, -0.4], "limit on x1", "disturbance"),
        (known.replace(rate_limits=[0.1]), K, "limit on .*u1", "disturbance"),
        (Problem.from_model([[0.5]], [[1]], [1], [1], [[0.6, 0.7]]), [0], "comes to rest", "disturbance"),
        (Problem.from_model([[1.1]], None, [1], None, [0.1]), None, "the plant has a pole", "plant"),
    ]:
        with pytest.raises(Infeasible, match=words) as caught:
            method(problem, gain)
        assert caught.value.proved and caught.value.obstacle == obstacle


@BOTH
@pytest.mark.parametrize(("shear", "limits"), [(2, [1, 1]), (0.9, [1, 1]), (0.9, None)])
def test_two_stable_models_that_diverge_in_turn_get_no_set(method, shear, limits):
    first = np.array([[0.5, shear], [0, 0.5]])
    with pytest.raises(Infeasible):
        method(Problem.from_models([(first, None), (first.T, None)], limits, None, [1e-3, 1e-3]), None)


@BOTH
def test_a_wrong_sign_that_a_stable_plant_survives_is_noted(method):
    assert "pass -K" in method(Problem.from_model([[0.5]], [[1]], [1], [1], [0.1]), [0.3]).notes[-1]


def test_a_constant_state_has_a_largest_set_but_no_smallest():
    problem = Problem.from_model([[1, 0], [0, 1]], [1, 0], [2, 1], [1], [0.1, 0])
    assert set_for(problem, [-0.5, 0.5]).volume == pytest.approx(7, rel=1e-4)
    with pytest.raises(Infeasible, match="no minimal set"):
        smallest_set(problem, [-0.5, 0.5])


@BOTH
@pytest.mark.parametrize("gain", [None, [1, 2, 3], [[1], [2]], [np.nan, 0], "K"])
def test_bad_gains(method, gain):
    with pytest.raises(InvalidInput, match="K "):
        method(paper_example(), gain)


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"max_facets": 3}, {"time_limit": -1}])
def test_bad_options(options):
    with pytest.raises(InvalidInput, match=next(iter(options))):
        smallest_set(paper_example(), K, **options)


def test_an_interruption_keeps_the_set_in_hand_and_a_file_keeps_its_tightness(tmp_path):
    def interrupt(done, text):
        if "too large" in text:
            raise KeyboardInterrupt

    true = plant("triple_integrator")
    result = smallest_set(true.known(), true.feedback, progress=interrupt)
    assert result.gap > 0.01 and "interrupted" in result.notes[1]
    result.save(tmp_path / "tube.json")
    loaded = Result.load(tmp_path / "tube.json")
    assert loaded.gap == pytest.approx(result.gap) and loaded.notes == result.notes


@BOTH
def test_a_stop_before_any_set_claims_nothing(method):
    with pytest.raises(Infeasible, match="time limit") as caught:
        method(paper_example(), K, time_limit=1e-9)
    assert not caught.value.proved


def assert_covered(nominal, model, bound):
    """The true step is the nominal one plus a nominal disturbance, at random corners of the limits."""
    low, high = np.hstack([nominal.state_limits.bounds, nominal.input_limits.bounds])
    rng = np.random.default_rng(0)
    z = np.c_[np.where(rng.random((200, len(low))) < 0.5, low, high), np.ones(200)]
    w = rng.choice([-1, 1], (200, len(bound))) * bound
    misses = z @ (model - np.c_[nominal.A, nominal.B, nominal.c]).T + w
    directions = np.vstack([np.eye(len(bound)), -np.eye(len(bound))])
    assert (misses @ directions.T <= nominal.disturbance.support(directions) + 1e-12).all()


def test_the_nominal_model_covers_the_true_plant():
    c, rig, masses = [0.2, -0.3], scaled_integrator(), plant("four_masses")
    assert_covered(with_offset(c).nominal(), np.c_[A, B, c], [0.1, 0.1])
    assert_covered(paper_example().replace(state_limits=[2, None]).nominal(), np.c_[A, B, [0, 0]], [0.1, 0.1])
    whole = np.array([[1, 1, 0, 0, 0], [0, 1, 0, 1, 0], [0, 0, 0, 1, 0]])
    assert_covered(paper_example().replace(rate_limits=[1]).nominal(), whole, [0.1, 0.1, 0])
    assert_covered(masses.problem(T=60).nominal(), np.c_[masses.A, masses.B, np.zeros(8)], masses.disturbance)
    for problem, model in product([rig.known(), rig.problem(0, 100)], rig.corners()):
        assert_covered(problem.nominal(), np.c_[model, [0, 0]], rig.disturbance)


def test_a_known_plant_is_its_own_nominal_model():
    nominal = plant("double_integrator").known().nominal()
    assert np.array_equal(np.c_[nominal.A, nominal.B], np.c_[A, B]) and np.allclose(nominal.disturbance.bounds[1], 0.1)
