import copy
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal, sparse

import ddrci
from ddrci import Data, Inconsistent, InvalidInput, NotInformative, Polytope, Problem

LOG = ddrci.plant("double_integrator").experiment()
X, U = np.vstack([LOG.X.T, LOG.X_plus.T[-1]]), LOG.U.T

RECORDED = ["double_integrator", "pendulum", "triple_integrator", "four_tanks", "two_masses_one_input"]
RECORDED += ["two_masses", "three_masses", "four_masses"]


def problem(data=LOG, states=(2, 2), inputs=(2,), noise=(0.1, 0.1), **options):
    return Problem(data, states, inputs, noise, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Data(X.T, U.T), "Transpose"),
        (lambda: Data(X[:9].T, U[:8].T), "Transpose"),
        (lambda: Data(X, U.T), "Transpose"),
        (lambda: Data(X, U[:-3]), "Trim"),
        (lambda: Data(np.where(X > 5, np.nan, -np.inf), U), "NaN"),
        (lambda: Data([[1, 2], [3]], [1]), "equal length"),
        (lambda: Data(X + 1j, U), "complex"),
        (lambda: Data.from_matrices(LOG.X_plus.T, LOG.X.T, LOG.U.T), "Transpose"),
        (lambda: Data.join([]), "one or more"),
        (lambda: problem(data=X), "must be a Data"),
        (lambda: problem(states=[2, 2, 2]), "2 half-width"),
        (lambda: problem(inputs=[-2, 2]), r"\[\[0, 5\]\]"),
        (lambda: problem(noise=[0.1, np.inf]), "bounded"),
        (lambda: problem(states=[2, -2]), "empty"),
        (lambda: problem(states=[2, 0]), "no interior"),
        (lambda: problem(noise=Polytope([[1, 0], [-1, 0]], [1, 1])), "unbounded"),
        (lambda: problem(states=Polytope([[1, 1], [-1, -1]], [-1, -1])), "empty"),
        (lambda: problem(states=[[1, 2], [-2, 2]]), "offset=True"),
        (lambda: problem(offset=True, operating_point=([3, 0], [0])), "move the point"),
        (lambda: problem(offset=True, operating_point=3), "pair"),
        (lambda: Problem.from_matrices(LOG.X_plus, LOG.X, LOG.U, np.eye(2), [1, -1], [[10, 0]]), "unbounded"),
        (lambda: problem(noise="big"), 'or "auto"'),
        (lambda: problem(margin=1.2), "margin is for"),
        (lambda: problem(noise="auto", margin=0.9), "at least 1"),
        (lambda: problem(memory=-1), "whole number"),
        (lambda: problem(rate_limits=[[0.1, 1]]), "both fall and rise"),
        (lambda: problem(joint_limits=Polytope([[1, 1]], [1])), "needs 3"),
        (lambda: problem(joint_limits=Polytope([[1, 1, 1]], [-1])), "not strictly inside joint_limits"),
        (lambda: problem(parameter_limits=[1]), "Pass parameters="),
        (lambda: problem(Data(X, U, exogenous=U**2)), "exogenous_limits must"),
        (lambda: problem(Data(X, U, parameters=U**2), parameter_limits=[1], memory=1), "memory does not combine"),
        (lambda: problem().replace(offset=True), "cannot change offset"),
        (lambda: Problem.from_model([[1]], [[1]], [1], [1], "auto"), "no log"),
        (lambda: Problem.from_model([[0.5]], [[1]], [[3, 4]], [1], [0.1]), "exclude every operating point"),
        (lambda: Problem.from_models([], [1], [1], [0]), "one or more pairs"),
        (lambda: Problem.from_models([([[1]], [[1]])] * 65, [1], [1], [0]), "65 corners"),
        (lambda: Problem.from_system(signal.TransferFunction([1], [1, 1]), [1], [1], [0], 0.1), "to_ss"),
        (lambda: Problem.from_system(signal.StateSpace(1, 1, 1, 0, dt=0.2), [1], [1], [0], 0.1), "dt=0.2"),
        (lambda: Problem.from_system(signal.StateSpace(1, 1, 1, 0), [1], [1], [0], -1), "positive"),
        (lambda: Problem.from_model(np.eye(2), [[0, 1]], [1, 1], [1], [0, 0]), "Transpose"),
        (lambda: Problem.from_model(np.eye(61), np.ones(61), 1, 1, 1), "known plant .* 1 to 60 .* Reduce"),
        (lambda: ddrci.certify(problem(), [1, 1], [[1], [1]]), "Transpose"),
        (lambda: ddrci.certify(problem(), [1, 1], [[np.nan, 1]]), "NaN"),
        (lambda: ddrci.certify(problem(), [1, 0], [[1, 1]]), "no interior"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(InvalidInput, match=message):
        build()


def test_lack_of_excitation_names_the_channel():
    with pytest.raises(NotInformative) as caught:
        problem(Data(X, np.c_[U, np.full(20, 3.0)], input_names=["pump", "fan"]), inputs=[2, 5], offset=True)
    assert caught.value.channels == ("fan",)
    with pytest.raises(NotInformative, match="2 transitions"):
        problem(LOG.select([4, 5]))


@pytest.mark.parametrize("tall", [False, True])
def test_the_smallest_bound_fits_and_a_smaller_one_does_not(tall):
    D = np.array([[1, 0], [0, 1], [1, 1]][: 2 + tall], dtype=float)
    D /= np.linalg.norm(2 * D, axis=1, keepdims=True) if tall else 1

    def bounded_by(half):
        return problem(noise=Polytope(np.vstack([D, -D]), np.r_[half, half]))

    with pytest.raises(Inconsistent) as caught:
        bounded_by(np.full(len(D), 0.01))
    assert len(bounded_by(caught.value.smallest).binding_samples) >= 4
    with pytest.raises(Inconsistent):
        bounded_by(0.9999 * caught.value.smallest)


def open_loop(T):
    rig, rng, x = ddrci.plant("pendulum"), np.random.default_rng(0), [np.zeros(2)]
    u = rng.uniform(-1, 1, (T, 1))
    for push in u:
        x.append(rig.A @ x[-1] + rig.B @ push + rng.uniform(-1, 1, 2) * rig.disturbance)
    return rig, Problem(Data(x, u), rig.state_limits, rig.input_limits, rig.disturbance)


@pytest.mark.parametrize("T", [40, 80, 110])
def test_a_growing_log_keeps_the_true_plant_among_the_models(T):
    rig, grown = open_loop(T)
    z = np.random.default_rng(1).normal(size=(50, 3))
    assert (grown.models.worst(z, np.eye(2)) >= z @ np.c_[rig.A, rig.B].T).all()


@pytest.mark.parametrize("T", [140, 200, 2000])
def test_a_log_grown_past_rounding_is_refused(T):
    with pytest.raises(InvalidInput, match="rounding"):
        open_loop(T)


def test_binding_samples_give_the_same_models():
    full = ddrci.paper_example(T=20_000)
    few = problem(full.data.select(full.binding_samples))
    z, f = np.random.default_rng(0).normal(size=(30, 3)), np.vstack([np.eye(2), -np.eye(2)])
    assert few.data.T < 100
    assert few.models.worst(z, f) == pytest.approx(full.models.worst(z, f), abs=1e-10)


@pytest.mark.parametrize("name", RECORDED)
def test_built_in_plants_reproduce_the_recorded_cases(shared, name):
    log, table = ddrci.plant(name).experiment(), np.loadtxt(shared / "cases" / f"{name}.csv", delimiter=",", skiprows=1)
    assert pytest.approx(table[:-1], abs=1e-10) == np.vstack([log.X, log.U]).T


@pytest.mark.parametrize("clone", [lambda x: x, copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_problem_and_its_copies_cannot_be_changed(clone):
    stated = clone(problem())
    for owner, name in [(stated, "disturbance"), (stated, "data"), (stated, "models"), (stated.data, "X")]:
        with pytest.raises(AttributeError, match="replace"):
            setattr(owner, name, None)
    arrays = [stated.data.X_plus, stated.models.center, stated.operating_point[0], stated.disturbance.b]
    assert not any(array.flags.writeable for array in arrays)


def test_named_arguments_are_matched_by_name():
    log = Data(X, U, state_names=["p", "v"])
    point = pd.Series({"v": 0.0, "p": 1.0}), {"u1": 0}
    named = Problem(log, pd.Series({"v": 2, "p": 10}), [2], {"v": "auto", "p": 0.3}, operating_point=point)
    assert named.state_limits.bounds[1].tolist() == [10, 2]
    assert named.operating_point[0].tolist() == [1, 0]
    assert named.disturbance.bounds[1].tolist() == [0.3, named.estimate.bound[1]]
    assert named.replace(margin=9).disturbance.bounds[1].tolist() == [0.3, 9 * named.estimate.smallest[1]]


def test_a_filtered_frame_makes_no_false_transition():
    rig = ddrci.plant("double_integrator")
    log = rig.experiment(T=200)
    frame = pd.DataFrame({"p": log.X[0], "v": log.X[1], "u": log.U[0]})
    frame = frame[frame.u > 0]
    with pytest.warns(UserWarning):
        kept = Data(frame[["p", "v"]], frame["u"])
    assert np.abs(kept.X_plus - rig.A @ kept.X - rig.B @ kept.U).max() <= 0.1


def test_the_bound_to_use_stands_beside_the_smallest():
    with pytest.raises(Inconsistent, match="bound to use is") as caught:
        problem(noise=[0.01, 0.01])
    advised = re.search(r"bound to use is x1: (\S+), x2: ([\d.]+)\.", str(caught.value)).groups()
    assert min(map(float, advised)) > 0.1 > caught.value.smallest.max()


def test_sparse_matrices_state_the_same_plant():
    A, B = [[1, 0.1], [0, 1]], [[0], [0.1]]
    assert np.array_equal(Problem.from_model(sparse.csc_matrix(A), sparse.csr_array(B), 1, 1, 0).model, np.c_[A, B])


def test_a_gap_shows_even_where_the_sensor_repeats_itself():
    flat = Data(np.zeros(6), np.arange(5))
    assert flat.select([0, 1, 3, 4]).follows.tolist() == [False, True, False, True]
    assert np.flatnonzero(~Data.join([flat, flat]).follows).tolist() == [0, 5]


def test_a_continuous_constant_is_sampled():
    heater = Problem.from_system(signal.StateSpace(-0.01, 0.5, 1, 0), [[30, 60]], [[0, 1]], [0.05], dt=5, c=[0.2])
    assert heater.model[0] == pytest.approx([np.exp(-0.05), 2.43853, 0.975412], rel=1e-5)
    sampled = signal.StateSpace(0.9, 0.5, 1, 0, dt=5)
    assert Problem.from_system(sampled, 9, 1, 0.05, c=[0.2]).model.tolist() == [[0.9, 0.5, 0.2]]


def test_a_plant_without_inputs_rests_at_its_one_equilibrium():
    assert Problem.from_model(0.5, None, [[0, 9]], None, 0.1, c=1).operating_point[0] == pytest.approx([2])


def test_the_advice_for_a_nonlinear_system_works():
    control = pytest.importorskip("control")
    system = control.nlsys(lambda t, x, u, _: -np.sin(x) + u, states=1, inputs=1)
    with pytest.raises(ddrci.InvalidInput, match=r"system.linearize\(x, u\)"):
        Problem.from_system(system, 1, 1, 0.1, dt=0.1)
    assert Problem.from_system(system.linearize([0], [0]), 1, 1, 0.1, dt=0.1).model[0, 0] == pytest.approx(np.exp(-0.1))


def test_the_model_keeps_the_constant_of_an_off_centre_load():
    x, u, d, w = np.random.default_rng(0).uniform(-1, 1, (4, 100))
    log = ddrci.Data.from_matrices(0.5 * x + u + 0.2 * d + 0.001 * w, x, u, exogenous=d)
    assert Problem(log, 1, 1, 0.001, exogenous_limits=[[0, 1]]).model[0] == pytest.approx([0.5, 1, 0.1], abs=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e17])
def test_limits_that_touch_the_origin_get_a_rest_point(unit):
    shift = Problem.from_model([[0, 1], [0, 0]], [0, 1], [[0, unit], [0, unit]], [[0, unit]], 0)
    assert np.concatenate(shift.operating_point) == pytest.approx(np.full(3, unit / 2))
    assert "a gain acts about x" in shift.notes[-1] and ddrci.solve(shift).volume > 0.999 * unit**2


@pytest.mark.parametrize("options", [{}, {"rate_limits": 1}, {"joint_limits": ddrci.Polytope([[0, 0.5, 1]], [1])}])
def test_a_delayed_law_keeps_the_true_plant_within_its_limits(options):
    true, rng = ddrci.plant("pendulum"), np.random.default_rng(0)
    result = ddrci.solve(true.problem().replace(delay=1, **options))
    for *x, acting in result.set.vertices[::5]:
        for _ in range(40):
            chosen = result.control([*x, acting])[0]
            assert (np.abs(x) <= true.state_limits).all() and abs(acting) <= true.input_limits[0]
            assert abs(chosen - acting) <= options.get("rate_limits", np.inf)
            assert "joint_limits" not in options or 0.5 * x[1] + acting <= 1
            x, acting = true.A @ x + true.B[:, 0] * acting + true.disturbance * rng.choice([-1, 1], 2), chosen


def test_a_delayed_memory_is_driven_by_the_input_that_acts():
    log = ddrci.plant("pendulum").experiment(T=400)
    prompt = Problem(ddrci.Data.from_matrices(log.X_plus[:1], log.X[:1], log.U), 0.3, 1.5, memory=1)
    late = prompt.replace(delay=1)
    assert np.array_equal(late.model[:2, :3], prompt.model) and not late.model[:2, 3].any()
    with pytest.raises(ddrci.InvalidInput, match="0 or 1"):
        prompt.replace(delay=2)


def test_what_the_models_of_a_hull_share_is_not_rounded():
    hull = Problem.from_models([(0.1, b) for b in (0.3, 0.5, 0.7)], 1, 1, 0, c=0.1)
    assert (hull.models.centers[..., [0, 2]] == 0.1).all()


def test_replace_finds_the_limits_inside_a_step_again(tmp_path):
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 40), 10)
    lagging = signal.lfilter([0.5], [1, -0.5], u)
    x = signal.dlsim(([[0.95, 0.2], [-0.2, 0.95]], [[0], [0.1]], np.eye(2), [[0], [0]], 1), lagging)[2]
    log = Data(x, u[:-1]).thinned(10)
    replaced, fresh = problem(log).replace(input_limits=20), problem(log, inputs=20)
    assert np.array_equal(replaced.control_limits.b, fresh.control_limits.b)
    ddrci.solve(problem(log)).save(tmp_path / "result.json")
    loaded = ddrci.Result.load(tmp_path / "result.json").problem
    assert ["narrower input" in str(loaded.replace(input_limits=limit)) for limit in (2, 20)] == [False, True]
    assert "joint limits are checked" in fresh.replace(joint_limits=Polytope([[1, 0, 1]], [9])).notes[-1]
