"""A saved result comes back whole, and no changed file comes back certified."""

import copy
import json
import os
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from rigs import assert_safe_on
from scipy.io import loadmat

import ddrci
from ddrci import Data, Infeasible, InvalidInput, Polytope, Problem, Result
from ddrci._benchmark.sensor_plants import SENSOR_PLANTS, experiment
from ddrci._files import store
from ddrci._files.statement_json import to_json
from ddrci._identify.thinning import thin

FORMATS = Path(__file__).parent / "formats"
HEXAGON = Polytope([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], np.ones(6))


def rig():
    data = ddrci.plant("double_integrator").experiment(T=60)
    names = {"state_names": ["Höhe <b>", "[\n1, 2]"], "input_names": ["$u$"]}
    moved = Data.from_matrices(data.X_plus + 5, data.X + 5, data.U + 3, **names)
    return Problem(moved, [[3, 8], [4, 7]], [[1, 6]], [[-0.11, 0.13], [-0.12, 0.11]], True)


def polytopes():
    limits = Polytope([[1, 0.2], [-1, 0], [0, 1], [0.1, -1], [1, 1]], [2, 1.5, 2, 2, 2.5])
    return Problem(ddrci.paper_example(T=40).data, limits, [2], HEXAGON.transformed(0.2 * np.eye(2)))


RESULTS = {
    "data": lambda: ddrci.solve(ddrci.paper_example(T=500)),
    "template": lambda: ddrci.solve(ddrci.paper_example(), ddrci.paper_template()),
    "algorithm2": lambda: ddrci.algorithm2(ddrci.paper_example(), ddrci.paper_template(), 1),
    "offset": lambda: ddrci.solve(rig(), ddrci.regular_template(3)),
    "polytopes": lambda: ddrci.solve(polytopes(), ddrci.regular_template(3)),
    "vertex law": lambda: ddrci.largest_set(rig()),
    "known": lambda: ddrci.solve(Problem.from_model([[1, 1], [0, 1]], [[0], [1]], [2, 2], [2], [0, 0.1])),
    "known offset": lambda: ddrci.solve(Problem.from_model([[0.9]], [[1, 2]], [[3, 9]], [1, 1], [0.1], c=[0.5])),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_round_trip(tmp_path, kind):
    result = RESULTS[kind]()
    result.notes.append("Prüfstand 3")
    result.save(tmp_path / "r.json")
    loaded = Result.load(tmp_path / "r.json")
    assert store.describe_result(loaded) == store.describe_result(result)
    assert (loaded.volume, loaded.gap) == (result.volume, result.gap)
    assert loaded.certificate.invariance == pytest.approx(result.certificate.invariance, abs=1e-8)
    assert np.array_equal(loaded.control(result.set.vertices), result.control(result.set.vertices))
    if result.problem.data is not None:
        assert len(result.problem.binding_samples) == loaded.problem.data.T
    result.export_mat(tmp_path / "r.mat")
    exported = loadmat(tmp_path / "r.mat")
    assert np.array_equal(exported["A"], result.set.A) and np.array_equal(exported["b"][:, 0], result.set.b)
    assert exported["state_names"][0, 0].item() == result.problem.state_names[0]
    assert np.array_equal(
        *((exported["law_inputs"], result.law.inputs) if result.K is None else (exported["K"], result.K))
    )


def changing_log(seed=0):
    "A first-order plant with a parameter and a load."
    rng = np.random.default_rng(seed)
    u, p, load, w = rng.uniform(-1, 1, (4, 120))
    x = np.zeros(121)
    for k in range(120):
        x[k + 1] = (0.8 + 0.1 * p[k]) * x[k] + u[k] + 0.2 * load[k] + 0.02 * w[k]
    return Data(x, u, parameters=p, exogenous=load, sample_time=0.5)


def cart_log(seed=0):
    "A cart under weak feedback, pushed through its input."
    rng = np.random.default_rng(seed)
    x, u = [np.zeros(2)], []
    for _ in range(200):
        u.append(rng.uniform(-1, 1) - 0.3 * x[-1].sum())
        x.append(CART[0] @ x[-1] + CART[1][:, 0] * (u[-1] + 0.05 * rng.uniform(-1, 1)))
    return Data(x, u, sample_time=0.5)


def servo_log(seed=0):
    return experiment(SENSOR_PLANTS["servo"], seed, 500)


CART = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
PUSH = 0.05 * CART[1]
STATED = {  # The problem, and another log of its plant
    "memory": lambda: (Problem(servo_log(), [1], [1], memory=1), servo_log(1)),
    "thinned": lambda: (Problem(thin(cart_log(), 2)[0], [2, None], [1]), cart_log(1)),
    "changing": lambda: (
        Problem(changing_log(), [2], [1], parameter_limits=[3], exogenous_limits=[[0, 1]], rate_limits=[[-1, None]]),
        changing_log(1),
    ),
    "flat": lambda: (
        Problem(cart_log(), [2, 1], [1], PUSH @ Polytope.box([-1], [1]), joint_limits=Polytope([[1, 0, 1]], [2])),
        cart_log(1),
    ),
    "hull": lambda: (Problem.from_models([CART, (CART[0], 1.2 * CART[1])], [2, 1], [1], [0.01, 0.03]), cart_log(1)),
    "delay": lambda: (Problem(cart_log(), [2, 1], [1], [0.01, 0.03], delay=1), cart_log(1)),
    "no input": lambda: (Problem.from_model([[0.5, 1], [0, 0.5]], None, [1, None], None, [0.1, 0.1]), None),
}


@pytest.mark.parametrize("kind", STATED)
def test_a_loaded_result_says_and_does_the_same(tmp_path, kind):
    problem, log = STATED[kind]()
    result = ddrci.solve(problem, max_facets=12) if problem.m else ddrci.solve(problem)
    result.save(tmp_path / "r.json")
    loaded = Result.load(tmp_path / "r.json")
    assert store.describe_result(loaded) == store.describe_result(result)
    assert loaded.certificate.invariance == pytest.approx(result.certificate.invariance, abs=1e-6)
    assert [row for row in loaded.summary()[1] if row[0] != "levels"] == [
        row for row in result.summary()[1] if row[0] != "levels"
    ]
    result.export_mat(tmp_path / "r.mat")
    exported = loadmat(tmp_path / "r.mat", simplify_cells=True)
    assert exported["assumes"] == problem.assumptions and ("memory" in exported) == bool(problem.memory)
    assert ("estimate" in exported) == ("margin of" in str(exported["notes"])) == (problem.estimate is not None)
    if log is None:
        return
    assert loaded.problem.data is None or loaded.problem.data.T < problem.data.T / 2
    assert loaded.replay(log).misses == pytest.approx(result.replay(log).misses, abs=1e-4)
    y, wanted = 0.2 * result.set.bounds[1, : problem.measured], np.ones(problem.m)
    assert loaded.controller()(y) == pytest.approx(result.controller()(y), abs=1e-7)
    assert ddrci.SafetyFilter(loaded)(y, wanted) == pytest.approx(ddrci.SafetyFilter(result)(y, wanted), abs=1e-5)


def test_a_flat_disturbance_comes_back_sound():
    result = Result.load(FORMATS / "v2_flat.json")
    assert np.abs(result.problem.disturbance.vertices).tolist() == [PUSH[:, 0].tolist()] * 2
    assert_safe_on(SimpleNamespace(A=CART[0], B=CART[1]), result)


def test_the_matlab_loop_is_the_controller(tmp_path):
    result = Result.load(FORMATS / "v2_memory.json")
    result.export_mat(tmp_path / "r.mat")
    r = loadmat(tmp_path / "r.mat")
    F, G, g = (r["memory"][name].item() for name in "FGg")
    step, y, u = result.controller(strict=False), np.zeros((1, 1)), np.zeros((1, 1))
    eta = np.linalg.solve(np.eye(len(F)) - F, G @ np.vstack([y, u]) + g)
    for k in range(5):
        y = np.array([[0.01 * k]])
        u = r["u_bar"] + r["K"] @ (np.vstack([y, eta]) - r["x_bar"])
        eta = F @ eta + G @ np.vstack([y, u]) + g
        assert step(y[0]) == pytest.approx(u[0])


VOLUMES = {"v1_gain.json": 6.8216, "v1_vertex_law.json": 11.9, "v1_known.json": 6}
VOLUMES |= {"v2_changing.json": 7.79008, "v2_flat.json": 7.60575, "v2_hull.json": 7.59367, "v2_memory.json": 22.2203}
VOLUMES |= {"v2_no_input.json": 2.95998, "v2_thinned.json": 13.3214}
VOLUMES |= {"v3_delay.json": 9.08838, "v3_estimated.json": 13.5054, "v3_stated.json": 10.9203}


@pytest.mark.parametrize("name", VOLUMES)
def test_files_of_every_version_still_load(tmp_path, name):
    result = Result.load(FORMATS / name)
    assert result.volume == pytest.approx(VOLUMES[name], rel=1e-4) and "averaged" not in repr(result)
    pinned, described = json.loads((FORMATS / name).read_text()), store.describe_result(result)
    assert all(
        described[key] == pinned[key]
        for key in pinned.keys() - {"format", "version", "plant", "sha256", "old_allowance"}
    )
    result.save(tmp_path / "r.json")
    assert store.describe_result(Result.load(tmp_path / "r.json")) == store.describe_result(result)


def test_a_saved_box_of_models_comes_back_with_its_limits_inside_a_step():
    result = Result.load(FORMATS / "v3_estimated.json")
    assert result.certificate.invariance == pytest.approx(0.99996433, abs=1e-8)
    assert len(result.problem.control_limits.b) > len(result.problem.input_limits.b)
    assert (result.problem.data.input_shift, result.problem.data.time_unit) == (1, "s")


@pytest.mark.parametrize("name", ["v2_random_walk.json", "v3_old_allowance.json"])
def test_an_old_result_that_needed_the_allowance_opens_and_says_so(tmp_path, name):
    with pytest.warns(UserWarning, match="may creep out"):
        Result.load(FORMATS / name).save(tmp_path / "r.json")
    with pytest.warns(UserWarning, match="may creep out"):
        result = Result.load(tmp_path / "r.json")
    assert result.certificate.allowance == 1e-9 and "may creep out" in repr(result)
    assert not ddrci.certify(result.problem, result.set, result.K)
    document = json.loads((tmp_path / "r.json").read_text())
    with pytest.raises(ddrci.Infeasible, match="fails the check"):
        load(tmp_path, {**document, "old_allowance": False}, resign=True)


def test_a_known_plant_of_sixty_states_is_certified_and_saved(tmp_path):
    A, B = 0.5 * np.eye(60) + 0.6 * np.eye(60, k=30), np.eye(60, 30)
    K = -0.3 * np.eye(30, 60, k=30)
    Result(Problem.from_model(A, B, 2, 1, 0.1), 1, K).save(tmp_path / "r.json")
    loaded = Result.load(tmp_path / "r.json")
    assert loaded.certificate.invariance == pytest.approx(0.9)
    assert ddrci.certify(loaded.problem, 1, 0 * K).counterexample.kind == "invariance"


def test_a_result_from_averaged_inputs_says_so(tmp_path):
    with pytest.warns(UserWarning, match="averaged inputs"):
        Result.load(FORMATS / "v1_averaged.json").save(tmp_path / "r.json")
    with pytest.warns(UserWarning, match="averaged inputs"):
        result = Result.load(tmp_path / "r.json")
    result.export_mat(tmp_path / "r.mat")
    result.export_c(tmp_path / "guard.c")
    shown = [repr(result).splitlines()[0], result._repr_html_(), str(loadmat(tmp_path / "r.mat")["notes"])]
    assert all("averaged" in text for text in [*shown, (tmp_path / "guard.h").read_text()])


@pytest.mark.parametrize("name", ["v1_gain.json", "v2_thinned.json"])
@pytest.mark.parametrize("key", ["model", "models"])
def test_a_file_with_a_log_and_a_model_is_refused(tmp_path, name, key):
    document = json.loads((FORMATS / name).read_text())
    document["plant"][key] = np.zeros((2, 4) if key == "model" else (1, 2, 4)).tolist()
    with pytest.raises(InvalidInput, match="either a log or a model"):
        load(tmp_path, document, resign=True)


@pytest.mark.parametrize("duplicate", [lambda result: result, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_a_result_cannot_be_changed(duplicate):
    result = duplicate(Result.load(FORMATS / "v1_gain.json"))
    for name in ("problem", "set", "K", "law", "certificate", "W", "P"):
        with pytest.raises(AttributeError, match="cannot be changed"):
            setattr(result, name, None)
    arrays = [result.K, result.W, result.P, result.set.A, result.set.b, *result.operating_point]
    assert not any(array.flags.writeable for array in arrays)


@pytest.fixture
def document():
    return json.loads((FORMATS / "v1_gain.json").read_text())


def load(tmp_path, document, resign=False):
    (tmp_path / "r.json").write_text(
        json.dumps({**document, "sha256": store._checksum(document)} if resign else document)
    )
    return Result.load(tmp_path / "r.json")


def test_any_edit_is_refused(tmp_path, document):
    def leaves(node):
        for key, value in node.items() if isinstance(node, dict) else enumerate(node):
            yield from leaves(value) if isinstance(value, dict | list) else [(node, key, value)]

    for node, key, value in list(leaves(document)):
        node[key] = np.nextafter(value, 9e9) if isinstance(value, float) else "other"
        with pytest.raises(InvalidInput):
            load(tmp_path, document)
        node[key] = value
    assert load(tmp_path, document).certificate.holds


def test_reformatting_is_no_edit(tmp_path, document):
    text = json.dumps(document, sort_keys=True, indent="\t").replace(".0,", ",").replace("\n", "\r\n")
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "r.json").write_bytes(text.encode(encoding))
        assert Result.load(tmp_path / "r.json").certificate.holds


def scaled(document, key, part, factor):
    return {**document, key: {**document[key], part: (factor * np.array(document[key][part])).tolist()}}


@pytest.mark.parametrize(
    "change", [("law", "K", 0.5), ("set", "b", 1.01), ("disturbance", "b", 1.5), ("input_limits", "b", 0.7)], ids=str
)
def test_a_fresh_checksum_does_not_get_past_the_certificate(tmp_path, document, change):
    with pytest.raises(Infeasible, match="fails the check"):
        load(tmp_path, {**scaled(document, *change), "certified": True}, resign=True)


def test_records_must_agree_with_the_set(tmp_path, document):
    with pytest.raises(InvalidInput, match="W and P describe another set"):
        load(tmp_path, {**document, "W": (1.01 * np.array(document["W"])).tolist()}, resign=True)
    with pytest.raises(InvalidInput, match="outer bound"):
        load(tmp_path, {**document, "outer": to_json(Polytope.box([4.9, 4.9], [5.1, 5.1]))}, resign=True)
    assert load(tmp_path, {**document, "volume": 999}, resign=True).volume < 16


@pytest.mark.parametrize("value", [None, "text", [], {}, [[1, 2], [3]], {"A": 1}, 1e300], ids=str)
def test_malformed_parts(tmp_path, document, value):
    for key in document.keys() - {"sha256", "method", "W", "P", "outer", "history", "notes"}:
        with pytest.raises(InvalidInput):
            load(tmp_path, {**document, key: value}, resign=True)


@pytest.mark.parametrize("value", [None, "text", [[1, 2], [3]]], ids=str)
def test_malformed_records(tmp_path, value):
    document = json.loads((FORMATS / "v2_memory.json").read_text())
    for key in ("estimate", "memory_filter"):
        for field in document[key].keys() - ({"remark"} if value == "text" else set()):
            with pytest.raises(InvalidInput):
                load(tmp_path, {**document, key: {**document[key], field: value}}, resign=True)


def test_broken_files(tmp_path, document, monkeypatch):
    text = json.dumps(document)
    cuts = [text[:end] for end in range(0, len(text), 37)]
    odd = ["[" * 200_000, "null", "[]", "{}", "9" * 9000, text.replace("[[", "[[NaN, ", 1), '{"offset": 0, ' + text[1:]]
    for content in [*(each.encode() for each in cuts + odd), b"\xff\x00\x80"]:
        (tmp_path / "r.json").write_bytes(content)
        with pytest.raises(InvalidInput, match="not a whole saved result"):
            Result.load(tmp_path / "r.json")
    with pytest.raises(InvalidInput, match="version 4.*Upgrade"):
        load(tmp_path, {**document, "version": 4}, resign=True)
    monkeypatch.setattr(store, "_MAX_BYTES", 100)
    with pytest.raises(InvalidInput, match="the limit"):
        load(tmp_path, document)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch, step):
    def full(*_):
        raise OSError(28, "No space left on device")

    result, path = Result.load(FORMATS / "v1_gain.json"), tmp_path / "r.json"
    path.write_text("old")
    monkeypatch.setattr(os, step, full)
    for write in (result.save, result.export_mat):
        with pytest.raises(InvalidInput, match="No space left"):
            write(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["r.json"]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_saving_keeps_links_and_permissions(tmp_path):
    result, target, link = Result.load(FORMATS / "v1_gain.json"), tmp_path / "r.json", tmp_path / "latest.json"
    target.touch(0o600)
    link.symlink_to(target)
    result.save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600 and Result.load(target).volume == result.volume
    with pytest.raises(InvalidInput, match="not a file"):
        result.save(tmp_path)


def test_the_whole_log_is_kept_if_the_few_samples_fail(tmp_path, monkeypatch):
    result = RESULTS["template"]()
    monkeypatch.setattr(store, "samples_to_keep", lambda problem: np.arange(3))
    result.save(tmp_path / "r.json")
    assert Result.load(tmp_path / "r.json").problem.data.T == 20
