import pickle
from concurrent.futures import ThreadPoolExecutor
from copy import copy, deepcopy
from itertools import product
from math import factorial
from types import SimpleNamespace

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from ddrci import InvalidInput, Polytope, Problem, SolverFailure, VertexLaw, certify
from ddrci._geometry.lp import maximize_each, solve_lp
from ddrci._problem.limits import as_slabs


@pytest.mark.parametrize("n", [2, 3, 4, 5])
@pytest.mark.parametrize("seed", range(3))
def test_hull_of_points_is_recovered_in_any_units_and_position(n, seed):
    rng = np.random.default_rng([n, seed])
    hull = ConvexHull(rng.normal(size=(4 * n, n)))
    scale = 10.0 ** rng.integers(-6, 7, n)
    shift = scale * rng.normal(0, 100, n)
    A = hull.equations[:, :-1] / scale
    weights = 10.0 ** rng.integers(-5, 6, len(A))
    polytope = Polytope(A * weights[:, None], (A @ shift - hull.equations[:, -1]) * weights)
    found, wanted = (polytope.vertices - shift) / scale, hull.points[hull.vertices]
    distances = np.abs(found[:, None] - wanted).max(axis=2)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-7
    assert polytope.volume == pytest.approx(hull.volume * scale.prod(), rel=1e-7)


@pytest.mark.parametrize("n", range(1, 7))
def test_simplex_and_cross_polytope_volumes(n):
    simplex = Polytope(np.vstack([-np.eye(n), np.ones(n)]), np.r_[np.zeros(n), 1])
    cross = Polytope(list(product([-1, 1], repeat=n)), np.ones(2**n))
    assert simplex.volume == pytest.approx(1 / factorial(n), rel=1e-9) and len(simplex.vertices) == n + 1
    assert cross.volume == pytest.approx(2**n / factorial(n), rel=1e-8) and len(cross.vertices) == 2 * n


def test_repeated_and_touching_rows_are_redundant():
    A = [[1, 0], [2, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [0, 0]]
    square = Polytope(A, [1, 2, 1, 1, 1, 2, 3])
    assert len(square.reduced().b) == 4 and square.reduced().volume == pytest.approx(4)


def test_too_many_vertices_are_refused_and_the_volume_says_it_is_estimated():
    rows = np.random.default_rng(0).normal(size=(300, 8))
    box = Polytope.box(-np.ones(8), np.ones(8))
    padded = Polytope(np.vstack([box.A, rows]), np.r_[box.b, 0.99 * np.abs(rows).sum(axis=1)])  # Chips the corners
    with pytest.raises(InvalidInput, match="too many vertices"):
        len(padded.vertices)
    assert padded.volume_is_estimate and "estimated" in repr(padded)
    assert padded.volume == pytest.approx(256, rel=0.02)


def test_contains_is_tight_far_from_the_origin_and_refuses_nan():
    interval = Polytope.box([1e6 - 1], [1e6 + 1])
    assert interval.contains([1e6 + 1, 1e6 + 1.000001, np.nan, np.inf]).tolist() == [True, False, False, False]


@pytest.mark.parametrize("seed", range(10))
def test_batched_lps_agree_with_scipy_on_degenerate_polytopes(seed):
    rng = np.random.default_rng(seed)
    G, C = rng.integers(-1, 2, (80, 5)).astype(float), rng.integers(-1, 2, (15, 5)).astype(float)
    bounds, _ = maximize_each(C, G, np.ones(80), 10)
    assert bounds == pytest.approx([-linprog(-c, G, np.ones(80), bounds=(-10, 10)).fun for c in C], abs=1e-9)


def padded(polytope, rng):
    """The same set with repeated, touching, near and far rows, in another order and scale."""
    normals = rng.normal(size=(6, polytope.dimension))
    bounds = polytope.support(normals) + [1e-12, 0.1, 1, 1e6, 1e12, 1e17]
    rows = np.vstack([np.c_[polytope.A, polytope.b]] * 2 + [np.c_[normals, bounds], np.eye(polytope.dimension + 1)[-1]])
    rows = rng.permutation(rows) * 2.0 ** rng.integers(-20, 20, (len(rows), 1))
    return Polytope(rows[:, :-1], rows[:, -1])


SHAPES = {
    "corner at the origin": Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 0.9]),
    "far box": Polytope.box([1e3, -1e-3], [1e3 + 1, 1e-3]),
    "flat box": Polytope.box([0, -1, 2], [0, 1, 3]),
    "flat triangle": Polytope(np.vstack([-np.eye(3), [[1, 1, 1], [-1, -1, -1]]]), [0, 0, 0, 1, -1]),
    "simplex in 7-D": Polytope(np.vstack([-np.eye(7), np.ones(7)]), np.r_[np.zeros(7), 1]),
}


@pytest.mark.parametrize("name", SHAPES)
def test_redundant_rows_change_nothing(name):
    plain, rng = SHAPES[name], np.random.default_rng(0)
    for _ in range(3):
        other, units = padded(plain, rng), np.ones(plain.dimension)
        assert other.bounds == pytest.approx(plain.bounds, abs=1e-11) and other.volume == pytest.approx(plain.volume)
        assert other.geometry.center == pytest.approx(plain.geometry.center, abs=1e-9)
        assert len(other.vertices) == len(plain.vertices) and other <= plain <= other
        D, middle, half = as_slabs(other, units)
        slabs = Polytope(np.vstack([D, -D]), np.r_[half + middle, half - middle])
        assert len(D) == len(as_slabs(plain, units)[0]) and slabs <= plain <= slabs
        assert 2 * half == pytest.approx(plain.support(D) + plain.support(-D), abs=1e-9)


def test_redundant_rows_do_not_stop_the_listing_of_vertices():
    rows = np.random.default_rng(0).normal(size=(300, 8))
    simplex = Polytope(np.vstack([-np.eye(8), np.ones(8), rows]), np.r_[np.zeros(8), 1, np.full(300, 9)])
    assert len(simplex.vertices) == len(simplex.reduced().b) == 9 and not simplex.volume_is_estimate


@pytest.mark.parametrize("thickness", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("shift", [0, 3])
def test_a_thin_set_that_lies_askew_keeps_its_thickness(thickness, shift):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    thin = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]).transformed(turn * [1, thickness], shift)
    assert thin.volume == pytest.approx(thickness / 2, rel=1e-4) and thin.contains(thin.vertices).all()
    assert thin.contains(np.array([[0.5, 0.01], [0.5, -0.01]]) * [1, thickness] @ turn.T + shift).tolist() == [1, 0]


def test_a_looser_tolerance_is_still_a_share_of_the_set():
    assert not Polytope.box([1e12], [1e12 + 1]).contains([1e12 - 0.01], tolerance=1e-3)
    assert not Polytope.box([1e9, None], [1e9 + 1, None]).contains([1e9 - 0.01, 0])


@pytest.mark.parametrize(
    "clone", [lambda value: value, copy, deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
)
def test_nothing_can_be_changed_behind_a_verdict(clone):
    square, problem = Polytope.box([-1, -1], [1, 1]), Problem.from_model(2 * np.eye(2), [0, 1], 1, 1, 0.1)
    failed = certify(problem, square, [0, 0])
    fields = [
        (square, ["A", "b", "vertices", "bounds", "redundant"]),
        ([[1, 2], [3, 1]] @ square, ["A", "b", "vertices", "bounds"]),
        (VertexLaw(square.vertices, np.zeros((4, 1))), ["points", "inputs"]),
        (failed.counterexample, ["vertex", "model"]),
    ]
    for original, names in fields:
        for name in names:
            getattr(original, name)
            twin = clone(original)
            assert not getattr(twin, name).flags.writeable
            with pytest.raises(AttributeError):
                setattr(twin, name, 0)
    with pytest.raises(AttributeError):
        clone(failed).invariance = 0


def test_the_callers_own_highs_keeps_its_threads():
    def own_use(threads):
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("threads", threads)
        solver.addVar(0, 1)
        return solver.run() == highspy.HighsStatus.kOk

    def ours():
        return solve_lp(np.ones(1), np.ones((1, 1)), np.ones(1)).x[0] == 1

    def in_turn():
        return ours() and own_use(3) and ours() and own_use(3) and linprog([1]).success and ours()

    with ThreadPoolExecutor(1) as fresh:  # HiGHS keeps one pool for each thread that calls it
        assert fresh.submit(in_turn).result()


@pytest.mark.parametrize("fault", ["a vertex", "a repeat", "twice over"])
def test_an_incomplete_list_from_qhull_is_never_used(fault, monkeypatch):
    runs = []

    def faulty(points, qhull_options):
        runs.append(qhull_options)
        hull = ConvexHull(points, qhull_options=qhull_options)
        count = len(hull.simplices)
        kept = {"a vertex": np.arange(1, count), "a repeat": np.r_[1, 1:count], "twice over": np.r_[:count, :count]}
        return SimpleNamespace(simplices=hull.simplices[kept[fault]], equations=hull.equations[kept[fault]])

    monkeypatch.setattr("ddrci._geometry.vertices.ConvexHull", faulty)
    monkeypatch.setattr("ddrci._geometry.facets.ConvexHull", faulty)
    rows = np.random.default_rng(0).normal(size=(30, 3))
    with pytest.raises(SolverFailure, match="Qhull"):
        _ = Polytope(rows, np.ones(30)).vertices
    assert runs[-1] == "QJ"
    with pytest.raises(SolverFailure, match="Qhull"):
        _ = Polytope.from_vertices(rows).A


def test_the_vertices_of_a_joggled_run_hold_the_set(monkeypatch):
    monkeypatch.setattr("ddrci._geometry.vertices._QHULL_OPTIONS", ["QJ"])
    cross = Polytope(2.0 * np.indices([2] * 4).reshape(4, -1).T - 1, np.ones(16))
    directions = np.random.default_rng(0).normal(size=(200, 4))
    ratios = (directions @ cross.vertices.T).max(axis=1) / np.abs(directions).max(axis=1)
    assert ratios.min() >= 1 - 1e-14 and ratios.max() < 1 + 1e-6


@pytest.mark.parametrize("noise", [1e-14, 1e-13, 1e-12, 1e-11, 1e-10])
@pytest.mark.parametrize("n", [4, 5])
def test_rows_that_nearly_repeat_leave_the_volume_exact(n, noise):
    for seed, copies in enumerate([2, 2, 3]):
        rows = np.tile(np.vstack([np.eye(n), -np.eye(n)]), (copies, 1))
        cube = Polytope(rows + np.random.default_rng(seed).normal(0, noise, rows.shape), np.ones(len(rows)))
        assert cube.volume == pytest.approx(2**n, rel=1e-8) and not cube.volume_is_estimate


def test_a_segment_in_a_coordinate_plane_is_not_empty():
    equalities = np.array([[0, 0, 1, 0], [2, -2, -2, -4]])
    planes = Polytope(np.vstack([equalities, -equalities])[:, :3], [0, -4, 0, 4])
    assert (planes & Polytope.box([-1, -1, -1], [0, 3, 2])).bounds == pytest.approx(np.array([[-1, 1, 0], [0, 2, 0]]))
