"""The exported C, compiled by the system's compiler, against Python and against the true plant."""

import ctypes
import re
import subprocess
from functools import cache

import numpy as np
import pytest
from loops import CART, KINDS, Loop, loop, needs, spoiled, worst_level

from ddrci import InvalidInput, Polytope, Problem, Result, SafetyFilter, solve
from ddrci._design.search import quick_set
from ddrci._filter.c_export import export_c
from ddrci.controller import Controller

OK, NAN, OUTSIDE, MISS, CAP = range(5)
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Wvla"]

# The loop of `Loop.run`, in C so that 100,000 steps take no time.
DRIVER = """
#include "guard.h"
int state_size(void) { return (int)sizeof(guard_state); }
int distrusted(const guard_state *state) { return state->distrusted; }
int drive(int steps, int n, const double *plant, const double *wanted, const double *draws, double *x, double *out)
{
    enum { Y = GUARD_MEASURED, U = GUARD_INPUTS };
    guard_state state;
    int alarms = 0, width = n + U + 5;
    guard_init(&state);
    for (int k = 0; k < steps; k++, wanted += U, draws += n + 3, out += Y + U) {
        REAL y[Y], wish[U], u[U];
        double next[12];
        for (int i = 0; i < Y; i++) y[i] = (REAL)(out[i] = x[i] + plant[n + U + 4] * draws[2]);
        for (int j = 0; j < U; j++) wish[j] = (REAL)wanted[j];
        alarms += guard_filter(&state, y, wish, u) != 0;
        for (int j = 0; j < U; j++) out[Y + j] = (double)u[j];
        for (int i = 0; i < n; i++) {
            const double *row = plant + i * width, *rest = row + n + U;
            double sum = 0;
            for (int j = 0; j < n + U; j++) sum += row[j] * (j < n ? x[j] : out[Y + j - n]);
            next[i] = (1 + rest[0] * draws[0]) * sum + rest[1] + rest[2] * draws[1] + rest[3] * draws[3 + i];
        }
        for (int i = 0; i < n; i++) x[i] = next[i];
    }
    return alarms;
}
"""


class Compiled:
    """The exported functions, callable from Python."""

    def __init__(self, result, folder, precision="double", flags=(), self_test=True, **options):
        export_c(result, folder / "guard.c", precision, self_test=self_test, **options)
        (folder / "driver.c").write_text(DRIVER)
        command = [needs("cc"), "-std=c99", *STRICT, *flags, f"-DREAL={precision}", "-shared", "-fPIC"]
        subprocess.run([*command, "guard.c", "driver.c", "-lm", "-o", "guard.so"], cwd=folder, check=True)
        self.library, self.folder, self.m = ctypes.CDLL(str(folder / "guard.so")), folder, result.problem.m
        self.real = np.float64 if precision == "double" else np.float32
        self.state = ctypes.create_string_buffer(self.library.state_size())
        assert not self_test or self.library.guard_self_test() == 0

    def init(self):
        self.library.guard_init(self.state)
        return self

    def call(self, name, *vectors):
        u, vectors = np.full(self.m, np.nan, self.real), [np.array(each, self.real, ndmin=1) for each in vectors]
        status = getattr(self.library, f"guard_{name}")(self.state, *(each.ctypes for each in (*vectors, u)))
        return status, u

    def drive(self, true, steps):
        n, extras = len(true.A), (true.p, true.c, true.E, true.w, true.noise)
        plant = np.column_stack([true.A, true.B, *(each + np.zeros(n) for each in extras)])
        x, out = true.start + np.zeros(n), np.zeros((steps, (true.measured or n) + self.m))
        alarms = self.library.drive(steps, n, *(each.ctypes for each in (plant, *true.wishes(steps), x, out)))
        return alarms, out[:, : -self.m], out[:, -self.m :]


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    build = cache(
        lambda kind: Compiled(loop(kind).result, tmp_path_factory.mktemp("c"), flags=["-O2"] * (kind == "plain"))
    )
    return lambda kind: build(kind).init()


@pytest.mark.parametrize("kind", KINDS)
def test_100_000_reckless_steps_and_the_same_inputs_as_python(kind, compiled):
    true = loop(kind)
    alarms, y, u = compiled(kind).drive(true, 100_000)
    true.check_limits(y, u)
    assert alarms == 0

    guard, wanted = SafetyFilter(true.result, realtime=True), true.wishes(100_000)[0]
    states = []
    for k in range(300):
        assert np.allclose(guard(y[k], wanted[k]), u[k], rtol=0, atol=1e-5)
        guard.applied(u[k])
        states.append(guard.state)
    assert 0.98 < worst_level(true.result, states, u[:300]).max() <= 1


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "vertex law"])
def test_the_law_is_python_s(kind, compiled):
    code, step = compiled(kind), Controller(loop(kind).result)

    def choose(y, wanted, draws):
        status, u = code.call("control", y)
        assert status == OK and np.allclose(u, step(y), rtol=1e-12, atol=1e-12)
        return u

    loop(kind).run(choose, 30)


def test_a_vertex_law_is_safe_at_its_vertices_and_on_its_faces(compiled):
    result, rng = loop("vertex law").result, np.random.default_rng(0)
    corners = result.set.vertices
    spokes = rng.normal(size=(200, 3)) * result.set.bounds[1]
    states = np.vstack([corners, spokes / (spokes @ result.set.A.T / result.set.b).max(axis=1, keepdims=True)])
    inputs = np.array([compiled("vertex law").call("control", x)[1] for x in states])
    assert result.K is None and np.allclose(inputs[: len(corners)], result.control(corners), atol=1e-9)
    assert worst_level(result, states, inputs).max() <= 1


@pytest.mark.parametrize("kind", ["offset", "rates", "joint", "memory"])
def test_each_fault_has_its_status_and_an_input_within_the_limits(kind, compiled):
    true, code = loop(kind), compiled(kind)
    problem = true.result.problem
    y, wanted = true.start + np.zeros(problem.measured), true.start_input + np.zeros(problem.m)
    calls = [(y * np.nan, wanted, NAN), (y, wanted, OK), (y + 0.12, wanted, MISS), (y + np.inf, wanted, NAN)]
    calls += [(y, wanted * np.nan, NAN), (y + 9, wanted + 9, OUTSIDE), (y - 1e308, wanted, OUTSIDE)]
    inputs = []
    for measurement, wish, expected in calls:
        status, u = code.call("filter", measurement, wish)
        assert status == expected
        inputs.append(u)
    assert problem.input_limits.contains(inputs, tolerance=0).all()
    if problem.rate_limits is not None:
        changes = np.diff(inputs[1:], axis=0)
        assert (problem.rate_limits[:, 0] <= changes).all() and (changes <= problem.rate_limits[:, 1]).all()


@pytest.mark.parametrize("kind", ["plain", "offset", "rates", "parameters", "memory", "delay"])
def test_bad_samples_and_rounded_inputs_are_met_as_in_python(kind, compiled):
    true, code, counts = loop(kind), compiled(kind), []
    guard = SafetyFilter(true.result, strict=False, realtime=True)

    def choose(y, wanted, draws):
        y = spoiled(y, len(counts))
        status, u = code.call("filter", y, wanted)
        assert np.allclose(guard(y, wanted), u, rtol=0, atol=1e-5)
        assert (status == NAN, status == OUTSIDE) == (guard.status == "missing", guard.status == "outside")
        assert code.library.distrusted(code.state) == guard.distrusted and (status != OK or not guard.distrusted)
        counts.append(guard.distrusted)
        u = u.round(2)
        guard.applied(u)
        assert code.library.guard_applied(code.state, u.ctypes) == OK
        return u

    true.run(choose, 240)
    assert set(counts) == set(range(7))


@pytest.mark.parametrize("kind", ["plain", "offset", "rates", "joint", "models", "memory", "delay"])
def test_an_approach_rate_is_safe_and_python_s(kind, tmp_path):
    true = loop(kind)
    alarms, y, u = Compiled(true.result, tmp_path, approach_rate=0.3).drive(true, 20_000)
    true.check_limits(y, u)
    guard, wanted = SafetyFilter(true.result, approach_rate=0.3), true.wishes(20_000)[0]
    for k in range(150):
        assert np.allclose(guard(y[k], wanted[k]), u[k], rtol=0, atol=1e-7)
        guard.applied(u[k])
    assert alarms == 0


def test_float_has_room_for_offsets_with_a_rate_limit_and_a_delay(tmp_path):
    rest, held, w = np.array([70.0, 0]), np.array([12.0]), np.array([0.01, 0.02])
    true = Loop(*CART, w, c=-CART[1] @ held, start=rest, start_input=held)
    limits = Polytope.box([69.2, -1.2], [71.5, 0.7]), [[10.8, 14]], w
    log = true.log(np.array([[-0.4, -1.0]]), 100)
    result = quick_set(Problem(log, *limits, offset=True, rate_limits=[[-0.9, 0.6]], delay=1))
    late = true.delayed()
    late.c, late.start, late.start_input = np.r_[true.c, 0], np.r_[rest, held], held
    alarms, y, u = Compiled(result, tmp_path, "float").drive(late, 20_000)
    assert alarms == 0 and y[:, 0].max() > 71.4 and limits[0].contains(y, tolerance=0).all()
    assert np.diff(u.T).min() >= -0.9 and np.diff(u.T).max() <= 0.6


def test_applied_replaces_the_last_input_and_is_no_step(compiled):
    code, rest = compiled("delay"), np.zeros(2)
    assert code.library.guard_applied(code.state, np.array([-0.5]).ctypes) == OK
    assert code.call("filter", rest, 9)[1] == pytest.approx(0.7)  # The rate limit counts from it
    for u, status in [(0.2, OK), (0.0, OK), (np.nan, NAN)]:
        assert code.library.guard_applied(code.state, np.array([u]).ctypes) == status
    assert code.call("filter", [-0.0625, -0.25], 0.1) == (OK, 0.1)


EARLIER_PROGRAM = """
#include <stdio.h>
#include "guard.h"
int main(void)
{
    struct guard_state state;
    double y[GUARD_MEASURED] = {45}, u[GUARD_INPUTS] = {54}, wanted = 100;
    guard_init(&state);
    for (int k = 0; k < 12; k++) {
        int status = k < 2 ? guard_remember(&state, y, u)
            : k < 10 ? guard_filter(&state, y, &wanted, u) : guard_control(&state, y, u);
        if (status == GUARD_NAN || status == GUARD_OUTSIDE || status == GUARD_CAP) return 1;
        printf("%d %.0f %.1f,", status == GUARD_OK ? 0 : status == GUARD_MISS ? 3 : -1, state.u[0], state.miss);
        y[0] = 0.9 * y[0] + 0.05 * u[0] + 2 + (k == 3 ? 0.2 : 0.05);
    }
    return 0;
}
"""


def test_a_program_for_the_earlier_release_prints_what_it_did(tmp_path):
    limits = [[35, 50]], [[0, 100]], [0.1]
    problem = Problem.from_model([[0.9]], [[0.05]], *limits, c=[2], rate_limits=[20], operating_point=(43, 46))
    Result(problem, [[38, 48], [36, 56]], [[0, 0]]).export_c(tmp_path / "guard.c")
    (tmp_path / "main.c").write_text(EARLIER_PROGRAM)
    subprocess.run([needs("cc"), "-std=c99", *STRICT, "main.c", "guard.c", "-lm"], cwd=tmp_path, check=True)
    expected = "0 54 0.0,0 54 0.5," + "0 56 0.5," * 2 + "3 56 2.0," + "0 56 0.5," * 5 + "0 46 0.5," * 2
    assert subprocess.check_output([tmp_path / "a.out"], text=True) == expected


@pytest.mark.parametrize("table", ["facet", "slope", "successor", "gauge"])
def test_the_self_test_finds_a_wrong_table(table, tmp_path):
    export_c(loop("memory").result, tmp_path / "guard.c", "float", self_test=True)
    source = (tmp_path / "guard.c").read_text()
    start = source.index("=", source.index(f"real {table}["))
    end = source.index(";", start)
    doubled = re.sub(r"[-.\d]+e", lambda number: f"{2 * float(number[0][:-1])}e", source[start:end])
    main = "int main(void) { return guard_self_test(); }"
    (tmp_path / "guard.c").write_text(source[:start] + doubled + source[end:] + main)
    subprocess.run([needs("cc"), "guard.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode > 0


def test_at_the_cap_it_gives_the_law(tmp_path):
    result = loop("offset").result
    code = Compiled(result, tmp_path, flags=["-DGUARD_ITERATIONS=0"], self_test=False).init()
    status, u = code.call("filter", [300, 1.1], 1000)
    assert status == CAP and np.allclose(u, result.control([300, 1.1]))


def test_taking_over_a_moving_plant(compiled):
    true = loop("memory")
    _, y, u = compiled("memory").drive(true, 50)
    code, step = compiled("memory"), Controller(true.result)
    for k in range(49):
        assert code.library.guard_remember(code.state, y[k].copy().ctypes, u[k].copy().ctypes) == OK
    step.reset((y, u[:-1]))
    assert np.allclose(code.call("control", y[-1])[1], step(y[-1]))


@pytest.mark.parametrize("kind", ["offset", "rates", "joint", "memory", "delay"])
def test_float_is_granted_and_the_true_plant_never_leaves_the_set(kind, tmp_path):
    true = loop(kind)
    alarms, y, u = Compiled(true.result, tmp_path, "float").drive(true, 100_000)
    true.check_limits(y, u)
    assert alarms == 0 and (kind in ("memory", "delay") or "trimmed" in (tmp_path / "guard.h").read_text())
    if kind == "offset":
        assert true.result.set.contains(y, tolerance=0).all()
        assert 0.95 < worst_level(true.result, y[:500], u[:500]).max() <= 1


def test_float_is_refused_with_a_way_out_that_works(tmp_path):
    problem = Problem.from_model([[1]], [[1]], [1], [0.7], [0.1])
    with pytest.raises(InvalidInput, match="too coarse") as caught:
        export_c(Result(problem, [1], [[-0.1]]), tmp_path / "guard.c", "float")
    assert not list(tmp_path.iterdir())
    factor = float(re.search(r"bound (\S+) times as wide", str(caught.value))[1])
    wider = solve(problem.replace(disturbance=factor * problem.statement.disturbance))
    export_c(Result(problem, wider.set, wider.law), tmp_path / "guard.c", "float")


def test_float_is_refused_far_from_zero(tmp_path):
    problem = Problem.from_model([[0.5]], [[1]], [[1013244, 1013264]], [1], [0.1], c=[506627])
    with pytest.raises(InvalidInput, match="too coarse for signals"):
        export_c(Result(problem, problem.state_limits, [[0]]), tmp_path / "guard.c", "float")


def test_names_stay_text_and_it_compiles_as_cpp(tmp_path):
    names = ["*/ #error a\n/*", "b??/\n\\", "c*\\\n/ $real ${prefix} \0µ\u202e" + "x" * 99 + "*/\\"]
    A, B = 0.5 * np.eye(2), np.ones((2, 1))
    problem = Problem.from_model(A, B, [1, 1], [1], [0.1, 0.1], state_names=names[:2], input_names=names[2:], dt=0.02)
    result = Result(problem, [1, 1], [[0, 0]], notes=["*/ #error note"])
    export_c(result, tmp_path / "Rig_2.c")
    header = (tmp_path / "Rig_2.h").read_text(encoding="ascii")
    assert all(part in header for part in ("Rig_2_filter", "0.02", "Flash:", "RAM:", "linear plant", "$real"))
    for command in ([needs("cc"), "-std=c99"], [needs("c++"), "-x", "c++", "-std=c++11"]):
        subprocess.run([*command, *STRICT, "-fsyntax-only", "Rig_2.c"], cwd=tmp_path, check=True)
    for flag in ("-ffast-math", "-fsingle-precision-constant"):
        refused = subprocess.run([needs("gcc"), flag, "-fsyntax-only", "Rig_2.c"], cwd=tmp_path, capture_output=True)
        assert refused.returncode and f"without {flag}".encode() in refused.stderr


def test_the_header_s_bytes_are_right(compiled):
    code = compiled("joint")
    assert f"RAM: {len(code.state.raw)} bytes of state" in (code.folder / "guard.h").read_text()


@pytest.mark.parametrize("name", ["my guard.c", "a*/b.c", "2nd.c", "guard.h", "guard", "math.c", "missing/guard.c"])
def test_bad_paths_write_nothing(name, tmp_path):
    with pytest.raises(InvalidInput):
        export_c(loop("offset").result, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_header_that_cannot_be_written_leaves_the_source(tmp_path):
    (tmp_path / "guard.c").write_text("old")
    (tmp_path / "guard.h").mkdir()
    with pytest.raises(InvalidInput, match="Cannot write"):
        export_c(loop("offset").result, tmp_path / "guard.c")
    assert (tmp_path / "guard.c").read_text() == "old"
