"""The command line, as a user runs it."""

import itertools
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

import ddrci
from ddrci._benchmark.sensor_plants import SENSOR_PLANTS, experiment
from ddrci.cli import main

COLUMNS = "log.csv --state position=-2:2 --state speed=2 --input force=2"
SOLVE = f"solve {COLUMNS} --disturbance 0.1"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    "Run a command with --json, in a folder that holds a log of the double integrator."
    monkeypatch.chdir(tmp_path)
    data = ddrci.paper_example(T=60).data
    np.savetxt("log.csv", np.vstack([data.X, data.U, 0 * data.U]).T, delimiter=",", header="position,speed,force,idle")

    def command(line, code=0):
        returned = main([*shlex.split(line), "--json"])
        output = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
        assert returned == output["exit_code"] == code, output
        return output

    return command


def test_solve_save_verify(run, capsys):
    solved = run(f"{SOLVE} --save r.json --mat r.mat --plot r.png")
    assert solved["method"] == "solve" and solved["volume"] > 11 and solved["files"] == ["r.json", "r.mat", "r.png"]
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    os.remove("log.csv")
    assert "ddrci verify" in run("solve r.json", 2)["error"]["message"]
    verified = run("verify r.json")
    assert verified["certified"] and (verified["K"], verified["set"]) == (solved["K"], solved["set"])
    assert main(["verify", "r.json"]) == 0
    text = capsys.readouterr().out
    assert all(text.count(word) == 1 for word in ("certified", "force = ", "force: -2 to 2", "0.1, 0.1"))
    assert len(text.splitlines()) <= 10
    Path("r.json").write_text(Path("r.json").read_text().replace("0.1,", "0.099,"))
    assert run("verify r.json", 2)["certified"] is False


@pytest.mark.parametrize(
    ("options", "method", "facets"),
    [
        ("--max-facets 4 --time-limit 60", "solve", 4),
        ("--P '1 0; 1 1'", "solve", 4),
        ("--method algorithm1 --dilated --solver clarabel", "algorithm1", 6),
        ("--method algorithm2 --iterations 1 --P '10,10;10,0;1,11'", "algorithm2", 6),
        ("--method largest --tolerance 0.01", "largest_set", None),
        ("--gain=-0.5,-1.2 --time-limit inf", "set_for", None),
        ("--method smallest --gain=-0.5,-1.2 --tolerance 0.05", "smallest_set", None),
    ],
)
def test_methods(run, options, method, facets):
    output = run(f"{SOLVE} {options}")
    assert output["certified"] and output["method"].startswith(method) and facets in (None, len(output["set"]["b"]))


def test_include(run):
    wanted = [[-1.9, 1.9], [1.5, -1]]
    assert ddrci.Polytope(**run(f"{SOLVE} --include=-1.9,1.9 --include 1.5,-1")["set"]).contains(wanted).all()
    assert run(f"{SOLVE} --include 1.9,1.9", 3)["error"]["obstacle"] == "include"


def test_auto_bound_and_operating_point(run):
    smallest = np.array(run("inspect log.csv --state 0 --state 1 --input 2 --offset --plot i.svg")["bound"])
    point = "--operating-point speed=0 --operating-point position=0.5 --operating-point force=0"
    output = run(f"solve {COLUMNS} --disturbance auto --margin 1.2 --offset {point}")
    assert output["disturbance"]["b"][:2] == pytest.approx(1.2 * smallest) and "margin of 1.2" in output["notes"][0]
    assert output["operating_point"] == {"x": [0.5, 0], "u": [0]}


def assert_invariant(output, A, B, disturbances):
    "The set of a plain result, under its gain, on the true plant."
    region = ddrci.Polytope(**output["set"])
    following = region.vertices @ (np.array(A) + np.array(B) @ output["K"]).T
    assert all(region.contains(following + w, tolerance=0).all() for w in disturbances)
    return region


def test_open_rate_and_joint_limits(run):
    line = "solve log.csv --state position=-1: --state speed --input force=2 --disturbance 0.1"
    output = run(f"{line} --joint-limit '|position - 0.5 force| <= 3'")
    region = assert_invariant(output, [[1, 1], [0, 1]], [[0], [1]], ddrci.Polytope.box([-0.1] * 2, [0.1] * 2).vertices)
    x = region.vertices
    assert x[:, 0].min() >= -1 and np.abs(x[:, 0] - 0.5 * x @ output["K"][0]).max() <= 3
    assert any("stand-in" in note for note in output["notes"])
    output = run(f"{SOLVE} --rate-limit force=1.5 --max-facets 10 --save r.json")
    x = ddrci.Polytope(**output["set"]).vertices
    assert np.abs(x @ output["K"][0] - x[:, 2]).max() <= 1.5 and list(output["ranges"]) == ["position", "speed"]


CART = {"A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]]}


def test_known_plants(run):
    limits = {"state_limits": [1, np.inf], "input_limits": [1], "disturbance": [1], "E": [[0.002], [0.04]]}
    savemat("cart.mat", CART | limits)
    np.savez("continuous.npz", A=[[0, 1], [0, 0]], B=[0, 1])
    Path("cart.json").write_text(json.dumps(CART | {"state_limits": [5, None], "state_names": ["p", "v"], "limit": 1}))
    flags = "--input 1 --disturbance-matrix '0.002;0.04' --disturbance 1"
    for line in (
        "--plant cart.mat --save r.json",
        f"cart.json --state p=1 {flags}",
        f"--plant continuous.npz --discretize 0.1 --state 1,none {flags.replace('0.002;0.04', '0;0.4')}",
    ):
        output = run(f"solve {line}")
        assert_invariant(output, CART["A"], CART["B"], [[0.002, 0.04], [-0.002, -0.04]])
        assert output["volume"] > 3.7 and ("limit not used" in str(output["warnings"])) == ("cart.json" in line)
    assert "given linear model" in run("verify r.json")["plant"]


def test_discretize_samples_the_constant_and_the_disturbance(run):
    Path("room.json").write_text('{"A": -0.01, "B": 0.5, "c": 0.2, "E": 2}')
    run("solve --plant room.json --discretize 5 --state 30:60 --input 0:1 --disturbance 0.01 --save r.json")
    problem, held = ddrci.Result.load("r.json").problem, 100 * (1 - np.exp(-0.05))
    assert problem.model[0] == pytest.approx([np.exp(-0.05), 0.5 * held, 0.2 * held])
    assert problem.disturbance.bounds[1] == pytest.approx([0.02 * held])


def test_delay(run):
    output = run(f"{SOLVE} --delay 1 --max-facets 12 --save r.json")
    late = [[1, 1, 0], [0, 1, 1], [0, 0, 0]]
    assert_invariant(output, late, [[0], [0], [1]], [[a, b, 0] for a in (-0.1, 0.1) for b in (-0.1, 0.1)])
    assert run("verify r.json --log log.csv")["replay"]["holds"]


def test_a_hull_of_plants_and_a_plant_without_inputs(run):
    for name, a in (("low", 0.5), ("high", -0.9)):
        Path(f"{name}.json").write_text(json.dumps({"A": a, "state_limits": [-1, 2], "disturbance": 0.05}))
    output = run("solve --plant low.json --plant high.json")
    assert output["ranges"]["x1"] == pytest.approx([-1, 0.95 / 0.9], rel=5e-3)
    Path("high.json").write_text(json.dumps({"A": 0.9, "disturbance": 0.2}))
    assert "differs" in run("solve --plant low.json --plant high.json", 2)["error"]["message"]


def test_parameters_and_exogenous_signals(run):
    u, p, load, w = np.random.default_rng(0).uniform(-1, 1, (4, 150))
    x = np.zeros(150)
    for k in range(149):
        x[k + 1] = (0.8 + 0.3 * p[k]) * x[k] + u[k] + 0.5 * load[k] + 0.02 * w[k]
    np.savetxt("log.csv", np.c_[x, u, p, load], header="x u p load")
    line = "solve log.csv --state x=2 --input u=1 --parameter p=-1:1 --exogenous load=-0.2:0.4 --disturbance 0.02"
    output = run(f"{line} --save r.json")
    (low, high), (x0,), (u0,) = output["ranges"]["x"], *output["operating_point"].values()
    for x, a, push in itertools.product((low, high), (0.5, 1.1), (-0.12, 0.22)):
        assert low <= a * x + u0 + output["K"][0][0] * (x - x0) + push <= high
    assert high - low > 3.9 and run("verify r.json --log log.csv")["replay"]["holds"]
    assert "cannot be thinned" in run(f"{line} --every 2", 2)["error"]["message"]


def test_auto_prints_the_command_that_repeats_it(run):
    data = experiment(SENSOR_PLANTS["servo"], 0, 600)
    np.savetxt("my log.csv", np.vstack([data.X, data.U]).T, header="y u")
    first = run("solve 'my log.csv' --state y=1 --input u=1 --auto --every 1")
    again = run(first["notes"][-1].partition(": ddrci ")[2])
    assert first["memory"] >= 1 and (again["K"], again["set"]) == (first["K"], first["set"])


def test_a_guessed_command_runs_as_printed(run):
    data = ddrci.plant("pendulum").experiment(T=300)
    rows = np.vstack([np.arange(300) / 20, data.X, data.U]).T
    np.savetxt("my rig.csv", rows, delimiter=",", header="time,angle (rad),speed,input voltage", comments="")
    refusal = run("solve 'my rig.csv' --rows 5:", 2)["error"]["message"]
    for text in (refusal, run("inspect 'my rig.csv' --rows 5:")["suggestion"]):
        command = text.splitlines()[-1]
        assert "guess" in text and "'" not in command and '"my rig.csv" --rows 5:' in command
    assert list(run(command.removeprefix("  ddrci "))["ranges"]) == ["angle (rad)", "speed"]


def test_the_examples_of_the_help_need_no_file(run, capsys):
    lines = {}
    for command in ("", "inspect", "excite", "verify", "export"):
        with pytest.raises(SystemExit):
            main([*command.split(), "--help"])
        text = capsys.readouterr().out
        assert text.splitlines()[2] == "example:"
        lines |= dict.fromkeys(re.findall(r"^  ddrci (.*)", text, re.MULTILINE))
    assert len(lines) == 6 and all(run(line) for line in lines)
    assert "ddrci solve motor.csv --state y=220:380" in Path("motor.html").read_text()


def test_a_json_log_and_its_input_shift(run):
    data = ddrci.paper_example(T=60).data
    columns = {"A": data.X[0], "v": data.X[1], "f": np.roll(data.U[0], 1)}
    Path("log.json").write_text(json.dumps({name: values.tolist() for name, values in columns.items()}))
    line = "solve log.json --state A=2 --state v=2 --input f=2 --disturbance 0.1"
    assert run(line, 2)["error"]["type"] == "Inconsistent"
    assert run(f"{line} --input-shift 1 --save r.json")["volume"] > 11
    assert run("verify r.json --log log.json")["replay"]["holds"]
    assert not run("verify r.json --log log.json --input-shift 0", 3)["replay"]["holds"]


def test_verify_on_another_log(run, capsys):
    run(f"{SOLVE} --save r.json")
    data = ddrci.paper_example(seed=1, T=40).data
    samples = np.vstack([data.X, data.U]).T
    np.savetxt("other.csv", samples, header="p v f")
    assert "--state" in run("verify r.json --log other.csv", 2)["error"]["message"]
    line = "verify r.json --log other.csv --state p --state v --input f"
    assert run(f"{line} --plot misses.png")["replay"]["worst"] <= 1 and Path("misses.png").exists()
    samples[20:, 0] += 5
    np.savetxt("other.csv", samples, header="p v f")
    assert run(line, 3)["replay"]["where"] == 19
    assert main([*line.split(), "--report", "r.html"]) == 3
    text = capsys.readouterr().out
    assert "BREAKS" in text.splitlines()[0] and "row 19 of other.csv" in text and "certified" not in text
    assert "BREAKS" in re.search("<h1.*</h1>", Path("r.html").read_text())[0]


def test_excite(run):
    u = np.repeat([0.0, 0.5, 0], 100)
    y = lfilter([0, 0.3], [1, -0.9], u)
    np.savetxt("bump.csv", np.c_[y + np.random.default_rng(0).normal(0, 0.01, 300), u], header="y u")
    line = "excite bump.csv --state y=2 --input u=1 --samples 400"
    assert run(f"{line} --plot next.png")["files"] == ["next.csv", "next.png"]
    applied = np.loadtxt("next.csv", delimiter=",", skiprows=1)[:, 1]
    assert len(applied) == 400 and 1 < np.abs(lfilter([0, 0.3], [1, -0.9], applied)).max() < 2
    assert "next.csv exists" in run(line, 2)["error"]["message"]
    assert "would overwrite" in run(f"{line} --save bump.csv", 2)["error"]["message"]
    assert "ddrci excite bump.csv --state y=" in run("excite bump.csv --save other.csv", 2)["error"]["message"]


def test_export(run):
    run(f"{SOLVE} --save r.json")
    assert run("export r.json --c guard.c --mat r.mat")["files"] == ["r.mat", "guard.c", "guard.h"]
    assert "guard_filter" in Path("guard.h").read_text()
    output = run("export r.json --c uno.c --precision float --approach-rate 0.15 --sketch")
    assert output["files"] == ["uno.c", "uno.h", "uno.ino"] and all(map(os.path.exists, output["files"]))
    assert output["timing"] and "uno_self_test" in Path("uno.h").read_text() and "0.15" in Path("uno.h").read_text()
    os.rename("r.json", "kept.h")
    assert "would overwrite" in run("export kept.h --c kept.c", 2)["error"]["message"]


def test_the_time_limit_runs_from_the_start(run, monkeypatch):
    def solve(problem, time_limit, solve=ddrci.solve):
        assert time_limit == 50 and time_limit.start == now - 3  # The figure's share
        return solve(problem)

    now = time.monotonic()
    monkeypatch.setattr("ddrci.cli.monotonic", lambda: now)
    monkeypatch.setitem(vars(ddrci), "solve", solve)
    run("demo --time-limit 50")


def test_the_time_limit_stops_a_step_that_watches_no_clock(run, monkeypatch):
    monkeypatch.setattr("ddrci._commands.commands.log_of", lambda _: [time.sleep(0.01) for _ in range(3000)])
    assert "time limit" in run(f"{SOLVE} --time-limit 0.05", 3)["error"]["message"]


def test_warnings_reach_the_output_and_the_result(run):
    Path("log.csv").write_text(Path("log.csv").read_text() + "1,oops,1,0\n")
    output = run(f"{SOLVE} --rows 2: --skip 9 --skip 20:22")
    assert "'oops' for speed" in output["warnings"][0] and output["warnings"][0] in output["notes"]


def test_inspect_lists_unknown_columns(run):
    assert "always 0" in run("inspect log.csv")["columns"][3]["content"]
    assert "never moves idle" in run("inspect log.csv --state speed --input idle --plot i.png")["findings"][0]


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("solve", 2, "required"),
        ("frobnicate", 2, "invalid choice"),
        (SOLVE.replace("log.csv", "absent.csv"), 2, "Cannot read 'absent.csv'"),
        (f"solve {COLUMNS}", 2, "--disturbance (or --auto)"),
        (SOLVE.replace("--input force=2", ""), 2, "--input none"),
        (f"{SOLVE} --exogenous idle", 2, "--exogenous idle=LOW:HIGH"),
        (f"{SOLVE} --joint-limit 'speed * force <= 1'", 2, "is not a sum"),
        (f"{SOLVE} --joint-limit speed=1", 2, "needs one or two"),
        (f"{SOLVE} --rate-limit speed=1", 2, "not one of force"),
        (f"{SOLVE} --disturbance-matrix 1,1", 2, "needs 2 rows"),
        (f"solve {COLUMNS} --disturbance auto --disturbance-matrix '1;1'", 2, "stated bound"),
        (f"{SOLVE} --memory some", 2, "nor 'auto'"),
        (f"{SOLVE} --method smallest", 2, "needs your gain"),
        (f"{SOLVE} --gain -1,-2", 2, "equals sign"),
        (f"{SOLVE} --time-limit 0", 2, "positive"),
        (f"{SOLVE} --discretize 0.1", 2, "--plant"),
        (f"{SOLVE} --plant cart.json", 2, "not both"),
        ("solve --plant log.csv", 2, "cannot be read as a plant"),
        ("solve --plant cart.json --every 2", 2, "--every is for a log"),
        (f"{SOLVE} --precision float", 2, "--c"),
        (f"{SOLVE} --c g.c --approach-rate 2", 2, "--approach-rate"),
        ("export r.json", 2, "Say what to write"),
        ("verify r.json --rows 5:", 2, "Add --log"),
        (SOLVE.replace("speed=2", "sped=2"), 2, "1: speed"),
        (SOLVE.replace("-2:2", "2:-2"), 2, "empty"),
        (SOLVE.replace("-2:2", "1:2"), 2, "operating point"),
        (SOLVE.replace("-2:2", "1,5:2,5"), 2, "3 values for 1"),
        (SOLVE.replace("0.1", "nan"), 2, "finite"),
        (SOLVE.replace("0.1", "speed=0.1"), 2, "lacks position"),
        (SOLVE.replace("0.1", "force=0.1"), 2, "not one of position, speed"),
        (SOLVE.replace("0.1", "0.01"), 2, "smallest half-widths"),
        (f"{SOLVE} --input idle=1", 2, "never moves idle"),
        (f"{SOLVE} --every 0", 2, "at least 1"),
        (f"{SOLVE} --rows 5", 2, "START:STOP"),
        (f"{SOLVE} --margin 2", 2, "auto"),
        (f"{SOLVE} --P '1,0;2'", 2, "differ in length"),
        (f"{SOLVE} --method largest --max-facets 4", 2, "--method solve"),
        (f"{SOLVE} --save r.mat", 2, "wrong ending"),
        (f"{SOLVE} --plot absent/r.png", 2, "Cannot write"),
        (SOLVE.replace("force=2", "force=0.01"), 3, "input limits"),
        ("verify log.csv", 2, "not a whole saved result"),
    ],
)
def test_errors(run, line, code, words):
    message = run(line, code)["error"]["message"]
    assert words in message and not re.search(r"=True|=False|=\"|_limits|Problem|read_log", message)
    assert os.listdir() == ["log.csv"]


@pytest.mark.parametrize("option", ["--save", "--mat", "--plot"])
def test_no_output_overwrites_the_log(run, option):
    before = Path("log.csv").read_bytes()
    os.link("log.csv", "alias.mat")
    for name in ("log.csv", "./log.csv", "alias.mat"):
        assert "would overwrite" in run(f"{SOLVE} {option} {name}", 2)["error"]["message"]
    assert Path("log.csv").read_bytes() == before


def test_a_late_write_failure_keeps_the_result(run, tmp_path, monkeypatch):
    def solve_then_lose_the_folder(problem, solve=ddrci.solve, **_):
        os.rmdir("out")
        print("a solver's chatter")
        return solve(problem)

    os.mkdir("out")
    monkeypatch.setitem(vars(ddrci), "solve", solve_then_lose_the_folder)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    output = run(f"{SOLVE} --save out/r.json", 5)
    assert ddrci.Result.load(output["files"][0]).volume == output["volume"]


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt, 130), (ddrci.SolverFailure, 4), (RuntimeError, 1)])
def test_other_failures_are_json_too(run, monkeypatch, error, code):
    def fail(problem, **_):
        raise error

    monkeypatch.setitem(vars(ddrci), "solve", fail)
    assert run(SOLVE, code)["error"]["type"] == error.__name__


def test_a_grown_log_gets_no_automatic_bound(run):
    x, u = np.zeros(100), np.random.default_rng(0).uniform(-1, 1, 100)
    for k in range(99):
        x[k + 1] = 1.3 * x[k] + u[k] + 0.01 * np.sin(k * k)
    np.savetxt("log.csv", np.c_[x, u], fmt="%.6g")
    for bound in ("auto", "0.01"):
        assert "unstable" in run(f"solve log.csv --state 0=1 --input 1=1 --disturbance {bound}", 2)["error"]["message"]


def test_demo_on_a_plain_console(tmp_path):
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run([sys.executable, "-m", "ddrci", "demo"], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0 and all(word in done.stdout for word in (b"volume", b"u1 = ", b"certified"))
    assert (tmp_path / "ddrci-demo.png").exists()


@pytest.fixture
def logs(shared):
    return shlex.quote(str(shared / "logs"))


def test_the_motor(run, logs):
    settings = "--state y=220:380 --input u=1.45:2.7 --disturbance y=30 --every 2 --offset"
    for method in ("solve", "algorithm2"):
        assert run(f"solve {logs}/dcmotor_prbs.csv {settings} --method {method}")["volume"] >= 150
    assert run(f"inspect {logs}/dcmotor_prbs.csv --offset")["suggested_every"] == 2


def test_the_tanks(run, logs):
    settings = f"{logs}/tanks_Tank2.mat --state y=1:5,1:7 --input u=0:2.4 --offset"
    assert run(f"solve {settings} --disturbance 0.32,0.62 --every 5 --save r.json")["volume"] >= 18.5
    assert run("verify r.json")["certified"]


def test_the_heaters(run, logs):
    sine = f"solve {logs}/tclab_sine.csv --state T1=30:70 --input Q1=0:100 --disturbance auto --offset"
    assert run(f"{sine} --input Q2=0:100", 2)["error"]["channels"] == ["Q2"]
    assert run(sine, 3)["error"]["obstacle"]
    heater = f"solve {logs}/heater_steps.xlsx --state 2=302:338 --input 1=0:150 --auto --margin 1.1 --save r.json"
    assert run(heater)["ranges"]["column 2"] == pytest.approx([302, 338])
    assert run(f"verify r.json --log {logs}/heater_steps.xlsx")["replay"]["holds"]
    report = run(f"inspect {logs}/tclab_random_steps.txt --state 3 --state 4 --input 1 --input 2 --offset")
    assert "seems to be missing" in report["findings"][0] and report["states"] == ["Temperature 1", "Temperature 2"]


def test_the_time_limit_stops_work_that_never_looks_at_the_clock():
    """In a process of its own, as only the main thread can be interrupted."""
    program = (
        "import time; from ddrci._commands.commands import _interrupted_at;"
        "_interrupted_at(time.monotonic(), lambda: [time.sleep(0.01) for _ in range(1000)])"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "Infeasible: No set was found within the time limit" in done.stderr
