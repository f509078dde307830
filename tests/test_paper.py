"""The paper's algorithms on its example, and on every kind of problem."""

import sys
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure

import ddrci
from ddrci import Data, Infeasible, InvalidInput, Polytope, Problem, algorithm1, algorithm2, model_based
from ddrci._identify.thinning import thin

pytestmark = pytest.mark.filterwarnings("error")

P, PLANT = ddrci.paper_template(), ddrci.plant("double_integrator")
A, B, LOG = PLANT.A, PLANT.B, PLANT.experiment()


def log(B=B, low=-0.1, high=0.1, mix=((1, 0), (0, 1)), c=0.0):
    """Thirty steps of the double integrator, with w = mix times a uniform vector."""
    rng = np.random.default_rng(0)
    x, u = np.zeros((31, 2)), rng.uniform(-2, 2, (30, B.shape[1]))
    for k in range(30):
        x[k + 1] = A @ x[k] + B @ u[k] + c + np.array(mix) @ rng.uniform(low, high, 2)
    return Data(x, u)


def check(result, P, A=A, B=B, c=0.0):
    """The true plant stays inside from every vertex, and W and P describe the set in the user's units."""
    problem, vertices = result.problem, result.set.vertices
    inputs = result.control(vertices)
    for w in problem.disturbance.vertices:
        assert result.set.contains(vertices @ A.T + inputs @ B.T + c + w).all()
    assert problem.state_limits.contains(vertices).all() and problem.input_limits.contains(inputs).all()
    assert np.array_equal(result.P, P)
    theta = np.linalg.solve(result.W, (vertices - result.operating_point[0]).T)
    assert np.allclose(np.abs(result.P @ theta).max(axis=0), 1)
    assert np.isclose(result.volume, abs(np.linalg.det(result.W)) * ddrci.template_set(P).volume)
    assert (np.diff(result.history) >= 0).all() and result.history[-1] == result.volume


def test_further_seeds_of_the_example():
    one_step, iterative = [], []
    for seed in range(10, 18):  # The example's notebook has the first ten
        problem = ddrci.paper_example(seed)
        first, second = algorithm1(problem, P), algorithm2(problem, P)
        check(first, P)
        check(second, P)
        assert [iterate.volume for iterate in second.iterates] == second.history and len(second.history) == 6
        assert second.history[0] == pytest.approx(first.volume, rel=1e-4)  # The dilated LMIs admit the same sets
        one_step.append(first.volume)
        iterative.append(second.volume)
    assert 7.5 <= np.median(one_step) <= 8.1
    assert min(iterative) >= 9.86 and np.median(iterative) >= 10.5


def test_algorithm2_is_the_papers_iteration():
    """(46) and then (50), typed in from the public pieces with no scaling, give the same areas."""
    H, G, D = np.vstack([np.eye(2), -np.eye(2)]) / 2, np.array([[0.5], [-0.5]]), 10 * np.eye(2)
    problem, Theta = ddrci.paper_example(), ddrci.template_set(P / 10)
    Z, d = ddrci.data_slabs(problem.data, D)
    pairs = list(product(Theta.vertices[:3], P / 10))
    last_W, Ys, areas = None, [np.eye(2)] * len(pairs), []
    for _ in range(2):
        W, N = cp.Variable((2, 2), symmetric=last_W is None), cp.Variable((1, 2))
        size, bound = ddrci.volume_objective(W if last_W is None else ddrci.tangent(W, np.eye(2), last_W))
        constraints = [bound, *(use <= 1 for use in ddrci.vertex_constraints(H, G, W, N, Theta.vertices))]
        Xs = [cp.Variable((2, 2), symmetric=True) for _ in pairs]
        for (theta, p), X, Y in zip(pairs, Xs, Ys, strict=True):
            phi, Lambda, Gamma = (cp.Variable(shape, nonneg=True) for shape in ((), len(d), len(D)))
            unknowns = W, N, phi, cp.diag(Lambda), cp.diag(Gamma), cp.Variable((2, 2)), X
            small, large = ddrci.dilated_lmis(Z, d, D, theta, p, *unknowns, Y=Y)
            constraints += [small >> 0, ddrci.centered_lmi(large, Z, d) >> 0]
        cp.Problem(cp.Maximize(size), constraints).solve(solver="CLARABEL")
        last_W, Ys = W.value, [np.linalg.solve(X.value, W.value) for X in Xs]
        areas.append(np.linalg.det(W.value) * Theta.volume)
    assert algorithm2(problem, P, 1).history == pytest.approx(areas, rel=0.005)


def smaller_corner(lmi):
    """A stricter LMI: a tenth of the first entry is gone."""
    return lmi - 0.1 * lmi[0, 0] * np.diag(np.eye(lmi.shape[0])[0])


EDITS = {  # For each function of Section IV, a change to what it returns that makes the conditions stricter
    "data_slabs": lambda slabs: (slabs[0] / 2, slabs[1] / 2),
    "vertex_constraints": lambda uses: [1.1 * use for use in uses],
    "step_map": lambda G: 1.1 * G,
    "constant_term": lambda r: 0.9 * r,
    "invariance_lmi": smaller_corner,
    "dilated_lmis": lambda lmis: (lmis[0], smaller_corner(lmis[1])),
    "tangent_lmi": lambda lmi: lmi - 0.3 * lmi[2, 2] * np.diag([0, 0, 1]),
    "_known_lmi": smaller_corner,
}
CALLS = {
    "algorithm1": lambda: algorithm1(ddrci.paper_example(), np.eye(2)),
    "dilated": lambda: algorithm1(ddrci.paper_example(), np.eye(2), dilated=True),
    "algorithm2": lambda: algorithm2(ddrci.paper_example(), np.eye(2), 1),
    "model_based": lambda: model_based(PLANT.known(), np.eye(2), 0),
}


@pytest.mark.parametrize(
    ("call", "names"),
    [
        ("algorithm1", ["data_slabs", "vertex_constraints", "step_map", "constant_term", "invariance_lmi"]),
        ("dilated", ["dilated_lmis"]),
        ("algorithm2", ["data_slabs", "step_map", "dilated_lmis", "tangent_lmi"]),
        ("model_based", ["tangent_lmi", "_known_lmi"]),
    ],
)
def test_an_edit_to_a_page_changes_the_answer(monkeypatch, call, names):
    before = CALLS[call]().volume
    modules = [module for name, module in sys.modules.items() if name.startswith(("ddrci.lmi.", "ddrci._sdp."))]
    for name in names:
        holders = [module for module in modules if hasattr(module, name)]
        with monkeypatch.context() as patch:
            for module in holders:
                patch.setattr(module, name, edited(getattr(module, name), EDITS[name]))
            assert CALLS[call]().volume < 0.995 * before, name


def edited(function, edit):
    return lambda *arguments, **options: edit(function(*arguments, **options))


def test_model_based_on_the_example():
    result = model_based(PLANT.known(), P)
    check(result, P)
    assert 9.50 <= result.volume <= 11.55 and len(result.history) == 31


@pytest.mark.parametrize("T", [200, 2000])
def test_long_logs_say_that_samples_were_dropped(T):
    problem = ddrci.paper_example(1, T)
    for result, least in ((algorithm1(problem, P), 8), (algorithm2(problem, P), 10.8)):
        check(result, P)
        assert result.volume > least and any(f"of {T:,} samples" in note for note in result.notes)


def test_a_longer_log_buys_volume_under_an_estimated_bound():
    problem = Problem(PLANT.experiment(T=100), [2, 2], [2])
    short, whole = ddrci.plot_volume_against_T(problem, Figure().subplots(), T=[15, 100], P=P).lines[0].get_ydata()
    assert short < 0.99 * whole and whole == pytest.approx(ddrci.solve(problem, P).volume, rel=1e-3)


def test_units_do_not_matter():
    sx, su = np.array([1000, 0.001]), 1e4
    data = Data.from_matrices(sx[:, None] * LOG.X_plus, sx[:, None] * LOG.X, su * LOG.U)
    plain, scaled = ddrci.paper_example(), Problem(data, 2 * sx, [2 * su], 0.1 * sx)
    A2, B2 = sx[:, None] * A / sx, sx[:, None] * B / su
    known = Problem.from_model(A2, B2, 2 * sx, [2 * su], 0.1 * sx)
    for method, template, options, before, after in (
        (algorithm1, P, {}, plain, scaled),
        (algorithm1, ddrci.paper_template("P3"), {"dilated": True}, plain, scaled),
        (algorithm2, P, {}, plain, scaled),
        (model_based, P, {"iterations": 3}, PLANT.known(), known),
    ):
        result = method(after, template / sx, **options)
        check(result, template / sx, A2, B2)
        assert result.volume == pytest.approx(method(before, template, **options).volume, rel=0.01)


TRIANGLE = Polytope([[-1, 0], [0, -1], [1, 1]], [0.1, 0.1, 0.2])
SEGMENT = Polytope([[1, -2], [-1, 2], [0, 1], [0, -1]], [0, 0, 0.05, 0.05])
H, TALL = [[0.5, 0], [-0.4, 0.1], [0, 0.5], [0, -0.5], [0.3, 0.3]], [[10, 0], [0, 10], [5.1, 5.1]]
OFFSET = np.array([0.1, 0.3])
KINDS = {
    "general H and G, tall D": lambda: Problem.from_matrices(LOG.X_plus, LOG.X, LOG.U, H, [0.5, -0.6], TALL),
    "lopsided": lambda: Problem(log(low=-0.02), [[-1.5, 3], [-2, 1]], [[-1, 3]], [[-0.02, 0.1]] * 2),
    "triangle": lambda: Problem(log(low=-0.04, high=0.04), [2, 2], [2], 0.5 * TRIANGLE),
    "no disturbance on x1": lambda: Problem(log(mix=np.diag([0, 1])), [2, 2], [2], [0, 0.1]),
    "no disturbance": lambda: Problem(log(mix=np.zeros((2, 2))), [2, 2], [2], [0, 0]),
    "disturbance on a slant": lambda: Problem(log(mix=[[1, 0], [0.5, 0]]), [2, 2], [2], SEGMENT),
    "parallelogram": lambda: Problem(LOG, [2, 2], [2], ddrci.template_set([[8, 1], [1, 8]])),
    "operating point": lambda: Problem(LOG, [2, 2], [2], [0.1, 0.1], operating_point=([0.5, 0], [0])),
    "offset": lambda: Problem(log(c=OFFSET), [[1, 5], [-2, 2]], [[-2, 3]], [0.1, 0.1], offset=True),
    "two inputs": lambda: Problem(log(B=np.eye(2)), [2, 2], [2, 1], [0.1, 0.1]),
    "known, triangle": lambda: Problem.from_model(A, B, [2, 2], [2], TRIANGLE),
    "known, no disturbance on x1": lambda: Problem.from_model(A, B, [2, 2], [2], [0, 0.1]),
    "known, offset": lambda: Problem.from_model(A, B, [[1, 5], [-2, 2]], [2], [[0, 0.1], [-0.1, 0.05]], c=OFFSET),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_problem(kind):
    problem = KINDS[kind]()
    results = [algorithm1(problem, P), algorithm2(problem, P, 2)]
    if problem.data is None:
        results.append(model_based(problem, P, 2))
    for result in results:
        check(result, P, A, np.eye(2) if problem.m == 2 else B, OFFSET * problem.offset)
    assert all(result.volume > 0.85 * ddrci.solve(problem, P).volume for result in results[1:])


def scalar_log(T, a=lambda p: 0.9, e=0.0, **signals):
    """x⁺ = a(p) x + 0.5 u + e d + w, with |w| ≤ 0.02. `signals` gives the range of p or of d."""
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(*ends, T) for name, ends in signals.items()}
    p, d = (values.get(name, np.zeros(T)) for name in ("parameters", "exogenous"))
    x, u = np.zeros(T + 1), rng.uniform(-1, 1, T)
    for k in range(T):
        x[k + 1] = a(p[k]) * x[k] + 0.5 * u[k] + e * d[k] + rng.uniform(-0.02, 0.02)
    return Data(x, u, **values)


HULL = [(0.9 * A, B), (1.05 * A, 1.1 * B)]
JOINT = Polytope([[1, 0, 1], [-1, 0, -1]], [2, 2])
STATEMENTS = {  # The problem, its template, and the true plants [A B c] of its whole state
    "joint limits": lambda: (Problem(LOG, [2, 2], [2], [0.1, 0.1], joint_limits=JOINT), P, [np.c_[A, B, [0, 0]]]),
    "no limit on x2": lambda: (Problem(LOG, [2, None], [2], [0.1, 0.1]), P, [np.c_[A, B, [0, 0]]]),
    "rate limits": lambda: (
        Problem(scalar_log(30), [2], [1], [0.02], rate_limits=[0.3]),
        ddrci.regular_template(3),
        [[[0.9, 0, 0.5, 0], [0, 0, 1, 0]]],
    ),
    "known, rate limits": lambda: (
        Problem.from_model([[0.9]], [[0.5]], [2], [1], [0.02], rate_limits=[0.3]),
        ddrci.regular_template(3),
        [[[0.9, 0, 0.5, 0], [0, 0, 1, 0]]],
    ),
    "parameter": lambda: (
        Problem(scalar_log(60, lambda p: 0.7 + p, parameters=(0, 0.5)), [5], [1], [0.02], parameter_limits=[[0, 0.5]]),
        [[1]],
        [[[0.7, 0.5, 0]], [[1.2, 0.5, 0]]],
    ),
    "exogenous": lambda: (
        Problem(scalar_log(60, e=0.3, exogenous=(-2, 2)), [1], [1], [0.02], exogenous_limits=[[-0.5, 1.5]]),
        [[1]],
        [[[0.9, 0.5, -0.15]], [[0.9, 0.5, 0.45]]],
    ),
    "thinned": lambda: (
        Problem(thin(scalar_log(90), 2)[0], [2], [1], [0.038]),
        [[1]],
        [[[0.81, 0.95, 0]]],
    ),
    "hull": lambda: (Problem.from_models(HULL, [2, 2], [2], [0.1, 0.1]), P, [np.c_[a, b, [0, 0]] for a, b in HULL]),
    "no input": lambda: (Problem.from_model(A / 2, None, [2, 1], None, [0.1, 0.1]), P, [np.c_[A / 2, [0, 0]]]),
}


@pytest.mark.parametrize("kind", STATEMENTS)
def test_every_way_of_stating_a_problem(kind):
    problem, template, plants = STATEMENTS[kind]()
    result = (model_based if problem.data is None else algorithm2)(problem, template, 1)
    pairs = np.c_[result.set.vertices, result.control(result.set.vertices)]
    assert problem.control_limits.contains(pairs).all()
    for model, w in product(np.array(plants), problem.disturbance.vertices):
        assert result.set.contains(pairs @ model[:, :-1].T + model[:, -1] + w).all()
    assert result.volume > 0.6 * ddrci.solve(problem, template).volume
    if problem.data is None:
        assert algorithm1(problem, template).certificate.holds


def test_memory():
    rng, y = np.random.default_rng(0), np.zeros(301)
    u = rng.uniform(-1, 1, 300)
    for k in range(1, 300):
        y[k + 1] = 0.5 * y[k] + 0.3 * u[k - 1] + rng.uniform(-0.01, 0.01)
    result = algorithm2(Problem(Data(y, u), [1], [1], memory=1), np.eye(2), 1)
    step, now, last = result.controller(), 0.0, 0.0
    for w in rng.choice([-0.01, 0.01], 50):
        now, last = 0.5 * now + 0.3 * last + w, step([now])[0]
        assert abs(now) <= 1 and abs(last) <= 1
    assert result.set.bounds[1, 0] > 0.9


@pytest.mark.parametrize("method", [algorithm1, algorithm2, model_based])
def test_one_state_reaches_the_known_optimum(method):
    # On [-a, a], x⁺ = 2 x + u + w with |u| ≤ 1 and |w| ≤ 0.1 needs 2 a - 1 + 0.1 ≤ a.
    problem = Problem.from_model([[2]], [[1]], [5], [1], [0.1])
    assert method(problem, [[1]]).volume == pytest.approx(1.8, rel=1e-3)


def test_repeated_and_redundant_rows_change_nothing():
    padded = np.vstack([P, P, -P, 0.5 * P, [0, 0]])
    result = algorithm1(ddrci.paper_example(), padded)
    check(result, padded)
    assert result.volume == pytest.approx(algorithm1(ddrci.paper_example(), P).volume, rel=1e-4)


@pytest.mark.parametrize(
    ("limits", "template", "note"),
    [([2, 2], P * [1e4, 1], "the limits"), ([2, 1e5], P, "P"), ([2, None], P, "P"), ([2, 30], P, "P")],
)
def test_a_template_out_of_proportion_to_the_limits(limits, template, note):
    result = algorithm1(Problem(LOG, limits, [2], [0.1, 0.1]), template)
    check(result, template)
    assert result.volume > 7.5 and result.notes[0].endswith(f"scaled by {note}")


@pytest.mark.parametrize("limits", [[None, 2], [None, None], [[-2, None], [-2, 2]]])
def test_open_limits_cost_no_volume(limits):
    assert algorithm1(Problem(LOG, limits, [2], [0.1, 0.1]), P).volume > 7.87  # What limits of 2 give


def test_algorithm2_starts_where_algorithm1_cannot():
    plant = ddrci.plant("triple_integrator")
    with pytest.raises(Infeasible, match="algorithm2"):
        algorithm1(plant.problem(1), np.eye(3))
    result = algorithm2(plant.problem(1), np.eye(3), 1)
    check(result, np.eye(3), plant.A, plant.B)
    assert len(result.history) == 2


def test_four_states_and_two_inputs():
    plant = ddrci.plant("two_masses")
    check(algorithm1(plant.problem(), np.eye(4)), np.eye(4), plant.A, plant.B)


def test_the_motor_log(shared):
    data = ddrci.read_log(shared / "logs" / "dcmotor_prbs.csv", ["y"], ["u"], every=2)
    assert algorithm2(Problem(data, [[220, 380]], [[1.45, 2.7]], [28], offset=True), [[1]]).volume >= 150


@pytest.mark.parametrize("method", [algorithm1, algorithm2, model_based])
def test_an_unstable_mode_out_of_reach_is_infeasible(method):
    with pytest.raises(Infeasible, match="only sufficient") as refusal:
        method(Problem.from_model([[2, 0], [0, 0.5]], [0, 1], [2, 2], [1], [0, 0]), np.eye(2))
    assert refusal.value.level == pytest.approx(2, rel=0.01) and not refusal.value.proved


@pytest.mark.parametrize("method", [algorithm1, algorithm2, model_based])
def test_bad_arguments(method):
    for template, cause in (([[1, 1], [2, 2]], "column rank"), (P.T, "Transpose"), (P * np.nan, "NaN")):
        with pytest.raises(InvalidInput, match=cause):
            method(PLANT.known(), template)
    with pytest.raises(InvalidInput, match="must be a Problem"):
        method(LOG, P)
    if method is not algorithm1:
        with pytest.raises(InvalidInput, match="iterations"):
            method(PLANT.known(), P, -1)


def test_oversize_problems_are_refused_with_their_size(monkeypatch):
    monkeypatch.delattr("cvxpy.Variable")  # Nothing is built first
    with pytest.raises(InvalidInput, match="1,024 LMIs"):
        algorithm2(ddrci.plant("four_masses").problem(), np.eye(8))
    with pytest.raises(InvalidInput, match="250,000 LMIs"):
        algorithm1(ddrci.paper_example(), ddrci.regular_template(500))
    with pytest.raises(InvalidInput, match="60 rows in 8 states"):
        model_based(ddrci.plant("four_masses").known(), ddrci.random_template(60, 8))


def test_an_sdp_that_would_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr("ddrci._common.capacity.free_bytes", lambda: 5e7)
    with pytest.raises(InvalidInput, match="MB are free. Use ddrci.solve"):
        algorithm1(ddrci.plant("two_masses").problem(), ddrci.regular_template(5, 4))
