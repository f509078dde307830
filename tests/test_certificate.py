import numpy as np
import pytest
from rigs import KINDS, plain_level, rig

import ddrci
from ddrci import Polytope, certify
from ddrci._checks.arguments import as_law
from ddrci.certificate import _check_facets


def candidate(problem, seed):
    """Any set around the operating point, with any gain."""
    rng, n = np.random.default_rng(seed), problem.n
    A = np.vstack([np.eye(n), -np.eye(n), rng.normal(size=(2, n))])
    return Polytope(A, rng.uniform(0.5, 1, len(A)) + A @ problem.operating_point[0]), rng.normal(0, 0.5, (problem.m, n))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "known"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (3, 2)])
def test_level_equals_that_of_plain_lps(kind, n, m):
    problem = rig(0, n, m, kind).problem
    region, K = candidate(problem, n)
    x0, u0 = problem.operating_point
    plain = plain_level(problem, region, lambda x: u0 + K @ (x - x0), pairs=12)
    assert certify(problem, region, K).invariance == pytest.approx(plain, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [2, 5])
def test_vertex_free_level_is_never_below_the_exact_one(kind, n):
    problem = rig(1, n, 1, kind).problem
    region, K = candidate(problem, 0)
    exact = certify(problem, region, K)
    bound = _check_facets(problem, region, as_law(problem, K))
    assert exact.exact and exact.invariance - 1e-9 <= bound.invariance
    if kind == "known":  # Lumping the models is the only loss
        assert bound.invariance == pytest.approx(exact.invariance)
    assert (bound.state_use, bound.input_use) == pytest.approx((exact.state_use, exact.input_use))


def test_vertex_free_level_holds_beyond_eight_states():
    problem = rig(0, 9, 1, "plain").problem
    region, K = Polytope.box(-np.ones(9), np.ones(9)), np.full((1, 9), 0.1)
    bound = _check_facets(problem, region, as_law(problem, K))
    assert certify(problem, region, K).invariance <= bound.invariance


def assert_refuted(problem, region, K):
    certificate = certify(problem, region, K)
    bad = certificate.counterexample
    assert not certificate.holds and region.contains(bad.vertex)
    if bad.kind == "invariance":
        Z = ddrci.fit.regressors(problem.data, problem.offset)
        assert problem.disturbance.contains(problem.data.X_plus.T - Z @ bad.model.T, tolerance=1e-7).all()
        assert problem.disturbance.contains(bad.disturbance)
        assert not region.contains(bad.model @ np.r_[bad.vertex, bad.input, [1] * problem.offset] + bad.disturbance)
    else:
        assert not (problem.state_limits.contains(bad.vertex) and problem.input_limits.contains(bad.input))


@pytest.mark.parametrize("seed", range(8))
def test_slightly_spoiled_sets_and_gains_are_refuted(seed):
    problem = ddrci.paper_example(seed)
    result = ddrci.solve(problem, ddrci.paper_template())
    for factor in (1 + 1e-5, 1 - 1e-4):
        assert_refuted(problem, Polytope(result.set.A, factor * result.set.b), result.K)
    free = ddrci.solve(problem)
    for nudge in ([0.01, 0], [-0.01, 0], [0, 0.01], [0, -0.01]):
        assert_refuted(problem, free.set, free.K + nudge)


def test_a_spoiled_gain_is_refuted_without_vertices():
    problem = ddrci.plant("three_masses").problem(1)
    result = ddrci.solve(problem)
    assert not result.certificate.exact and "sufficient" in repr(result)
    assert_refuted(problem, result.set, 0.9 * result.K)


def test_a_result_cannot_be_changed_behind_its_certificate():
    result = ddrci.solve(ddrci.paper_example(), ddrci.paper_template())
    for array in (result.K, result.set.A, result.set.b, result.set.vertices):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        result.K = 0
