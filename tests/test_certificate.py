import json
import re
from fractions import Fraction

import numpy as np
import pytest
from rigs import KINDS, plain_level, rig

import ddrci
from ddrci import Polytope, Problem, VertexLaw, certify
from ddrci._files.result_text import printed_law
from ddrci._problem.candidates import as_law
from ddrci._proof.check import check_gain
from ddrci._proof.core_problem import LinearLaw


def vertex_free(problem, region, K):
    findings = check_gain(problem.core, region.geometry, as_law(problem, K), problem.scaling.state, listed=False)
    return ddrci.Certificate(*(finding.level for finding in findings))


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
    bound = vertex_free(problem, region, K)
    assert exact.exact and exact.invariance - 1e-9 <= bound.invariance
    if kind == "known":  # Lumping the models is the only loss
        assert bound.invariance == pytest.approx(exact.invariance)
    assert (bound.state_use, bound.input_use) == pytest.approx((exact.state_use, exact.input_use))


def test_vertex_free_level_holds_beyond_eight_states():
    problem = rig(0, 9, 1, "plain").problem
    region, K = Polytope.box(-np.ones(9), np.ones(9)), np.full((1, 9), 0.1)
    bound = vertex_free(problem, region, K)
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


@pytest.mark.parametrize("seed", range(3))
def test_slightly_spoiled_sets_and_gains_are_refuted(seed):
    problem = ddrci.paper_example(seed)
    result = ddrci.solve(problem, ddrci.paper_template())
    for factor in (1 + 1e-5, 1 - 1e-4):
        assert_refuted(problem, Polytope(result.set.A, factor * result.set.b), result.K)
    free = ddrci.solve(problem)
    for nudge in ([0.01, 0], [-0.01, 0], [0, 0.01], [0, -0.01]):
        assert_refuted(problem, free.set, free.K + nudge)


def test_a_spoiled_gain_is_refuted_without_vertices():
    rng = np.random.default_rng(0)
    X, U = rng.uniform(-1, 1, (12, 40)), rng.uniform(-1, 1, (1, 40))
    X_plus = 0.5 * X + np.eye(12)[:, :1] @ (0.6 * X[:1] + U) + rng.uniform(-0.001, 0.001, X.shape)
    problem, K = Problem(ddrci.Data.from_matrices(X_plus, X, U), 2, 1, 0.001), -0.4 * np.eye(12)[:1]
    region = Polytope.box(-np.ones(12), np.ones(12))
    certificate = certify(problem, region, K)
    assert certificate.holds and not certificate.exact and "sufficient" in repr(certificate)
    assert_refuted(problem, region, 0.2 * K)


def test_a_result_cannot_be_changed_behind_its_certificate():
    result = ddrci.solve(ddrci.paper_example(), ddrci.paper_template())
    for array in (result.K, result.set.A, result.set.b, result.set.vertices):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        result.K = 0


def test_a_far_row_does_not_hide_the_disturbance():
    disturbance = Polytope([[-1, 0], [0, -1], [1, 1], [1, 0]], [0, 0, 0.9, 1e12])
    problem = Problem.from_model(0.5 * np.eye(2), [0, 1], 1, 1, disturbance)
    assert certify(problem, 1, [0, 0]).invariance == pytest.approx(1.4)


@pytest.mark.parametrize("n", [1, 12])
def test_wide_limits_lend_a_small_set_no_slack(n):
    def verdict(low, gain):
        rest = np.full(n, 5e8)
        plant = np.zeros((n, n)), np.zeros((n, 1)), Polytope.box(0 * rest, 2 * rest), [[-1, 1e9]], 0.1
        problem = Problem.from_model(*plant, c=np.full(n, 5), operating_point=(rest, [5e8]))
        law = LinearLaw(gain * np.eye(n)[:1], np.zeros(n), np.zeros(1))
        found = certify(problem, Polytope.box(np.full(n, low), np.full(n, 10)), law).counterexample
        return found and found.kind

    assert [verdict(0, -0.1), verdict(-0.4, 0), verdict(0, -0.11)] == [None, "state", "input"]


def test_joint_and_rate_limits_are_checked_and_stand_ins_are_not():
    plant = [[0.5]], [[1]], None, None, 0.1
    assert certify(Problem.from_model(*plant), 1e12, [[-0.4]]).holds
    joint = Problem.from_model(*plant, joint_limits=Polytope([[1, 1]], [0.5]))
    assert certify(joint, 1, [[-0.4]]).input_use == pytest.approx(1.2)
    slow = Problem.from_model(*plant, rate_limits=0.5)
    assert certify(slow, [1, 0.4], [[-0.4, 0]]).input_use == pytest.approx(1.6)


@pytest.mark.parametrize("n", [2, 12])
def test_each_model_of_a_hull_is_checked_on_its_own(n):
    shift = np.roll(np.eye(n), 1, axis=1)
    problem = Problem.from_models([(0.8 * np.eye(n), None), (-0.85 * shift, None)], 2, None, 0.1)
    certificate = certify(problem, 1, None)
    assert certificate.invariance == pytest.approx(0.95) and certificate.exact == (n == 2)
    assert certify(problem, 0.5, None).counterexample.model == pytest.approx(-0.85 * shift)


def test_a_counterexample_names_the_parameter_and_the_load():
    rng = np.random.default_rng(0)
    u, p, d, w = rng.uniform(-1, 1, (4, 200))
    x = [0.0]
    for t in range(200):
        x.append((0.5 + 0.3 * p[t]) * x[t] + u[t] + 0.2 * d[t] + 0.01 * w[t])
    data = ddrci.Data(np.array(x), u, parameters=p, exogenous=d)
    problem = Problem(data, 1, 1, 0.01, parameter_limits=[[-1, 0.9]], exogenous_limits=[[-1, 1.5]])
    bad = certify(problem, 1, [[0]]).counterexample
    assert (bad.parameters, bad.exogenous) == ([0.9], [1.5]) and problem.parameter_names[0] in repr(bad)
    assert bad.next_state == pytest.approx(bad.model @ np.r_[bad.vertex, bad.input, 1] + bad.disturbance)
    assert bad.next_state == pytest.approx(0.77 + bad.input + 0.3 + 0.01, abs=0.01)


def printed_input(formula, x):
    """The first input of a printed law at the state x, in exact fractions."""
    text = re.sub(r"(?<![x\d.])(\d[\d.]*(?:e[-+]\d+)?)", r"Fraction('\1')", formula.partition(" = ")[2])
    return eval(re.sub(r"\) (?=[(x])", ") * ", text), {"Fraction": Fraction, "x1": x[0], "x2": x[-1]})


@pytest.mark.parametrize("seed", range(3))
def test_the_law_is_certified_as_printed(seed):
    problem = rig(seed, 2, 1, "offset", units=True).problem
    result = ddrci.solve(problem)
    formula, gain = printed_law(result)
    assert certify(problem, result.set, json.loads(gain)).holds and max(map(len, gain.split())) < 20
    corners = result.set.vertices
    inputs = [[float(printed_input(formula, [Fraction(value) for value in x]))] for x in corners]
    assert certify(problem, result.set, VertexLaw(corners, inputs)).holds


def test_a_vertex_law_cannot_hide_a_set_that_passes_its_limits():
    problem, law = Problem.from_model([[0.5]], [[1]], 1, 1, 0.1), VertexLaw([[-1], [1]], [[0], [0]])
    assert certify(problem, 1, law).holds and certify(problem, 1 + 5e-8, law).counterexample.kind == "state"


CART = [[1, 0.1], [0, 1]], [0.005, 0.1]


@pytest.mark.parametrize("size", [1e4, 1e9, 1e17])
def test_a_drift_is_refuted_however_large_the_set(size):
    walk, cart = Problem.from_model(1, None, size, None, 1e-6), Problem.from_model(*CART, [size, 1], 5, 0)
    assert certify(walk, size, None).counterexample.kind == "invariance"
    assert not vertex_free_holds(cart, [size, 1], [[0, -5]])
    assert np.abs(certify(cart, [size, 1], [[0, -5]]).counterexample.vertex) == pytest.approx([size, 1])
    assert certify(Problem.from_model(1 + 2e-15, None, size, None, 0), size, None).counterexample


def vertex_free_holds(problem, half_widths, K):
    region = Polytope.box(np.negative(half_widths), half_widths).geometry
    findings = check_gain(problem.core, region, as_law(problem, K), problem.scaling.state, listed=False)
    return all(finding.level <= 1 and finding.breach is None for finding in findings)


def test_a_limit_is_not_passed_by_a_billionth():
    problem = Problem.from_model(0.5, None, 1e9, None, 0)
    assert certify(problem, 1e9, None).state_use == 1 and not certify(problem, 1e9 + 1e-3, None)


def test_a_state_that_never_moves_in_a_log_is_exactly_constant():
    rng = np.random.default_rng(0)
    X, U = rng.uniform(-1, 1, (2, 60)), rng.uniform(-1, 1, (1, 60))
    X_plus = np.array([0.5 * X[0] + 0.2 * X[1] + U[0] + rng.uniform(-0.01, 0.01, 60), X[1]])
    problem = Problem(ddrci.Data.from_matrices(X_plus, X, U), 1, 1, [0.01, 0])
    assert certify(problem, 1, [[0, 0]]).invariance == 1 and certify(problem, 1, [[0, 0]]).holds
    assert not certify(problem.replace(disturbance=[0.01, 1e-30]), 1, [[0, 0]])


@pytest.mark.parametrize("n", [2, 3, 4, 6, 20])
def test_a_textbook_maximal_set_passes_with_no_margin(n):
    rng = np.random.default_rng(n)
    A = rng.normal(size=(n, n))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    box = np.vstack([np.eye(n), -np.eye(n)])
    rows = np.vstack([box @ np.linalg.matrix_power(A, k) for k in range(30)])
    region, problem = Polytope(rows, np.ones(len(rows))), Problem.from_model(A, None, 1, None, 0)
    assert certify(problem, region, None).holds
    assert not certify(problem, Polytope(rows, np.full(len(rows), 1 + 1e-10)), None)


@pytest.mark.parametrize("width", [1e3, 1e13, 1e15, 1e17])
@pytest.mark.parametrize(("A", "K"), [([[-1]], [[0]]), ([[2]], [[-1]]), ([[0, 1], [1, 0]], [[0, 0]])])
def test_a_random_walk_that_moves_fast_is_refused_at_any_size(A, K, width):
    problem = Problem.from_model(A, np.ones((len(A), 1)), width, 2 * width, 1)
    assert not certify(problem, width, K) and certify(problem.replace(disturbance=0), width, K)


@pytest.mark.parametrize(("share", "holds"), [(1.005, False), (0.9, True)])
def test_a_slow_plant_far_from_zero_must_outweigh_its_disturbance(share, holds):
    limits, rate = [[1e8 - 1, 1e8 + 1]], 2.0**-30
    problem = Problem.from_model(1 - rate, None, limits, None, share * rate, c=1e8 * rate)
    assert certify(problem, limits, None).holds == holds


@pytest.mark.parametrize("bound", [0.02, 0.04, 0.05])
def test_a_breach_found_without_vertices_starts_in_the_set(bound):
    rng = np.random.default_rng(1)
    A = 0.88 * np.linalg.qr(rng.normal(size=(6, 6)))[0]
    X, U = rng.uniform(-1, 1, (6, 60)), rng.uniform(-1, 1, (1, 60))
    log = ddrci.Data.from_matrices(A @ X + U + rng.uniform(-0.02, 0.02, X.shape), X, U)
    problem, K = Problem(log, 1, 1, 0.02), np.zeros((1, 6))
    region = ddrci.set_for(Problem.from_model(A, np.ones(6), 1, 1, bound), K).set
    level, breach, _ = check_gain(problem.core, region.geometry, as_law(problem, K), np.ones(6), listed=False)[0]
    assert level > 1 and (breach is None or region.contains(breach[:6]))
