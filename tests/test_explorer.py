"""The explorer's callbacks, driven through its controls with no front end."""

import json
import re
import subprocess
import sys
from functools import partial
from pathlib import Path
from threading import Event
from xml.etree import ElementTree

import ipywidgets as widgets
import numpy as np
import pytest

import ddrci
from ddrci import InvalidInput
from ddrci._widget.choices import _FUNCTIONS

NAMES = ['<img src=x onerror="1">', "$a$ & _b", "'''\nc"]


@pytest.fixture
def explore():
    opened = []

    def start(*args, outline=False, **options):
        opened.append(explorer := ddrci.explore(*args, **options))
        if explorer.outline and not outline:
            explorer.outline = False
        return explorer

    yield start
    for explorer in opened:
        explorer.close()


def control(widget, description):
    """The control under `widget` that a user knows by `description`."""
    if getattr(widget, "description", None) == description:
        return widget
    return next(filter(None, (control(child, description) for child in getattr(widget, "children", ()))), None)


def screen(explorer):
    explorer._screen.worker.wait(finished=True)
    return explorer._screen.pane.html


def send(explorer, **message):
    explorer._editor.pane._handle_custom_msg(message, [])


def rig(n):
    """A stable plant with an offset, lopsided limits, unequal units and hostile names."""
    rng, units = np.random.default_rng(n), 100.0 ** (np.arange(n) % 2)
    x, u = [np.full(n, 10.0)], rng.uniform(0, 2, (40 * n, 1))
    for push in u:
        x.append(np.linspace(-0.5, 0.6, n) * (x[-1] - 10) + 10 + (push - 1) + rng.uniform(-0.01, 0.01, n))
    data = ddrci.Data(x * units, u, state_names=NAMES[:n], input_names=["</svg><script>"])
    return ddrci.Problem(data, ddrci.Polytope.box(8 * units, 13 * units), [[0, 2]], 0.011 * units, offset=True)


def reproduced(explorer, **names):
    exec(explorer.code, names)
    again, result = names["result"], explorer.result
    return np.allclose(again.set.A, result.set.A, rtol=1e-9, atol=0) and np.allclose(again.K, result.K, rtol=1e-9)


def test_it_opens_on_the_papers_example(explore):
    explorer = explore(outline=True)
    result, largest = (
        ddrci.solve(ddrci.paper_example(), ddrci.paper_template()),
        ddrci.largest_set(ddrci.paper_example()),
    )
    assert isinstance(explorer, widgets.Widget) and explorer.result.volume == pytest.approx(result.volume)
    html = screen(explorer)
    assert f"{result.volume / largest.volume:.1%} of the largest set" in html and '<polygon class="largest"' in html
    assert all(f'"current {fact}"' in html for fact in ("volume", "gain", "verdict", "solve time"))


@pytest.mark.parametrize("method", ["solve", "algorithm1", "algorithm2", "model_based"])
@pytest.mark.parametrize("own", [False, True])
def test_the_code_reproduces_the_result(explore, monkeypatch, method, own):
    for slow in ("algorithm2", "model_based"):
        monkeypatch.setitem(_FUNCTIONS, slow, partial(_FUNCTIONS[slow], iterations=1))
        monkeypatch.setattr(ddrci, slow, _FUNCTIONS[slow])
    problem = rig(2) if own else None
    explorer = explore(problem, [[1 / 3, 0], [0, 0.01 if own else 0.7]])
    if not own:
        explorer.T, explorer.disturbance, explorer.seed = 14, 0.07, 3
    explorer.method = method
    assert explorer.result.method.startswith(method) and reproduced(explorer, problem=problem)
    assert ("NOT certified for your log" in screen(explorer)) == (own and method == "model_based")


def test_stepping_through_iterations_solves_once(explore, monkeypatch):
    explorer = explore(P=np.eye(2), method="algorithm2")
    history = explorer.result.history
    with monkeypatch.context() as patch:
        patch.setitem(_FUNCTIONS, "algorithm2", None)
        for k in (5, 0, 2):
            control(explorer, "iteration").value = k
            assert explorer.result.volume == pytest.approx(history[k])
    assert reproduced(explorer)


def test_presets_rows_and_handles(explore):
    explorer = explore()
    control(explorer, "preset").value = "paper's P4"
    assert (
        np.array_equal(explorer.result.P, ddrci.paper_template("P4"))
        and "Row 2 is redundant" in explorer._editor.pane.html
    )
    send(explorer, action="remove", row=1)
    control(explorer, "Add row").click()
    assert len(explorer.result.P) == 4 and "No row is redundant" in explorer._editor.pane.html
    control(explorer, "Remove last row").click()
    send(explorer, action="move", row=2, x=0, y=-60)
    assert explorer.P[2, 0] == 0 < explorer.P[2, 1] and np.array_equal(explorer.result.P, explorer.P)

    control(explorer, "preset").value = "random"
    first = explorer.P
    control(explorer, "its seed").value = 7
    assert np.allclose(explorer.P, ddrci.random_template(4, seed=7), atol=1e-4) and not np.allclose(first, explorer.P)


@pytest.mark.parametrize(
    ("P", "words"),
    [
        ("", "0 rows"),
        ("1 2\n3", "Row 2"),
        ("1 <b>\n0 1", "real numbers"),
        ([[1, 0], [0, np.nan]], "NaN"),
        (np.ones((2, 3)), "needs 2"),
        ([[1, 0]], "rank"),
        ([[0, 0], [0, 0]], "rank"),
        ([[1, 1], [2, 2]], "rank"),
        ("1 0\n" * 100, "100 rows"),
    ],
)
def test_a_bad_P_gives_a_message_and_can_be_mended(explore, P, words):
    explorer = explore()
    explorer.P = P
    assert explorer.result is None and explorer.code == "" and words in explorer.message
    html = screen(explorer)
    assert 'role="alert"' in html and '<polygon class="set"' not in html and "<b>" not in html
    for button in ("Add row", "Remove last row"):
        control(explorer, button).click()
    explorer.P = np.eye(2)
    assert explorer.result.certificate.holds and not explorer.message


@pytest.mark.parametrize("P", ["1e300 0; 0 1e-300", "1e-99 0; 0 1e-99", "1 0; 0 1; 0 0", "1 1; 1 1.0000001"])
def test_extreme_entries_give_a_set_or_a_message(explore, P):
    explorer = explore(P=P)
    assert (explorer.result is None) == bool(explorer.message) and "nan" not in explorer._editor.pane.html


def test_no_set_and_no_noise(explore):
    explorer = explore(outline=True)
    explorer.disturbance = 0.6
    assert explorer.result is None and 'role="alert"' in screen(explorer)
    with pytest.raises(InvalidInput, match="no result to pin"):
        explorer.pin()
    explorer.disturbance = 0
    assert explorer.result.volume > 10


def test_a_pin_outlasts_changes(explore):
    explorer = explore()
    first = explorer.result
    control(explorer, "Pin").click()
    explorer.P, explorer.seed = np.eye(2), 4
    assert explorer.pinned is first and f'"pinned volume">{first.volume:.4g}<' in screen(explorer)
    control(explorer, "Unpin").click()
    assert explorer.pinned is None and "pinned" not in screen(explorer)


def test_slow_work_shows_progress_is_cancelled_and_is_not_queued(explore, monkeypatch):
    explorer, begun, hold, calls = explore(), Event(), Event(), []

    def endless(problem, P, progress):
        calls.append(problem.data.T)
        while "half way" not in explorer._screen.status.html:
            progress(0.5, "half way")
        begun.set()
        hold.wait(60)
        for _ in range(6000):
            progress(0.5, "")
            Event().wait(0.01)
        calls.append("not cancelled")

    monkeypatch.setitem(_FUNCTIONS, "algorithm2", endless)
    explorer.method = "algorithm2"
    assert begun.wait(60) and 'value="0.500"' in explorer._screen.status.html
    for T in range(21, 40):
        explorer.T = T
    explorer.method = "solve"
    hold.set()
    assert explorer.result.problem.data.T == 39 and calls == [20] and not explorer._screen.status.html


@pytest.mark.parametrize("has_set", [False, True])
def test_stop_keeps_what_was_found_until_asked_to_solve_again(explore, monkeypatch, has_set):
    begun, calls = Event(), []

    def slow_once(problem, P, progress):
        calls.append(P)
        try:
            for _ in range(6000 if len(calls) == 1 else 0):
                begun.set()
                progress(0.5, "")
                Event().wait(0.01)
        except KeyboardInterrupt:
            if not has_set:
                raise
        return ddrci.solve(problem, P)

    monkeypatch.setitem(_FUNCTIONS, "solve", slow_once)
    explorer = explore(outline=True)
    assert begun.wait(60)
    control(explorer, "Stop").click()
    assert (explorer.result is not None) == has_set and ("Stopped" in explorer.message) != has_set
    explorer.unpin()  # A redraw
    assert "largest set" not in screen(explorer) and len(calls) == 1 and not explorer._screen.status.html

    assert (again := control(explorer, "Solve again")).layout.display is None
    again.click()
    assert "% of the largest set" in screen(explorer) and len(calls) == 2 and again.layout.display == "none"
    explorer.stop()  # There is nothing to stop
    assert again.layout.display == "none"


def test_the_facets_of_a_lopsided_free_shape_can_be_edited(explore):
    problem = rig(2)
    explorer = explore(problem, "free")
    free, facets = explorer.result, explorer.P
    assert free.P is None and reproduced(explorer, problem=problem)
    assert np.abs((free.set.vertices - free.operating_point[0]) @ facets.T).max() <= 1

    facets[0] *= 2
    explorer.P = facets
    inner = explorer.result
    assert inner.problem is problem and inner.volume < 0.9 * free.volume and reproduced(explorer, problem=problem)
    assert np.abs((inner.set.vertices - free.operating_point[0]) @ facets.T).max() <= 1 + 1e-9

    control(explorer, "preset").value = "your own"
    assert np.array_equal(explorer.result.P, facets)
    explorer.P, explorer.method = "free", "algorithm1"
    assert "Pick a preset for Algorithm 1" in explorer.message and explorer.P is None


HALF, PUSH = np.eye(2) / 2, [[0], [1]]
STATEMENTS = {
    "rate limits": lambda: ddrci.Problem.from_model([[0.5]], [[1]], [1], [1], [0.1], rate_limits=[0.2]),
    "open limits": lambda: ddrci.Problem.from_model(HALF, PUSH, [1, None], None, [0.1, 0.1]),
    "no input": lambda: ddrci.Problem.from_model(HALF, None, [1, 1], None, [0.1, 0.1]),
    "hull": lambda: ddrci.Problem.from_models([(HALF, PUSH), (-HALF, PUSH)], [1, 1], [1], [0.1, 0.1]),
}


@pytest.mark.parametrize("kind", STATEMENTS)
def test_every_way_of_stating_a_problem(explore, kind):
    explorer = explore(problem := STATEMENTS[kind](), "free")
    html = screen(explorer)
    assert '<polygon class="set"' in html and "nan" not in html and html.count('aria-label="An input') == problem.m
    assert ('<polygon class="limits"' in html) == (kind != "open limits")
    assert explorer.plane == ((0,) if kind == "rate limits" else None)
    control(explorer, "Add row").click()
    assert explorer.result.certificate.holds and reproduced(explorer, problem=problem)


def test_a_crash_in_a_method_is_a_message(explore, monkeypatch):
    monkeypatch.setitem(_FUNCTIONS, "solve", lambda *args, **options: 1 / 0)
    assert "ZeroDivisionError" in explore().message


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_problem_of_ones_own(explore, n):
    problem = rig(n)
    explorer = explore(problem, outline=n < 3)
    if n == 3:
        before, explorer.plane = explorer.P, (1, 2)
        send(explorer, action="move", row=1, x=90, y=-10)
        assert np.argwhere(before != explorer.P).tolist() == [[1, 1], [1, 2]]
    assert explorer.result.problem is problem and reproduced(explorer, problem=problem)
    page = ElementTree.fromstring(f"<p>{explorer._editor.pane.html}{screen(explorer)}</p>".replace("<br>", ""))
    assert not page.findall(".//img") + page.findall(".//script")
    assert NAMES[n == 3] in [text.text for text in page.iter("text")]
    with pytest.raises(InvalidInput, match="no T to set"):
        explorer.T = 10


def test_six_states_and_a_known_plant(explore):
    explorer = explore(ddrci.Problem.from_model(np.eye(6) / 2, np.eye(6), [1] * 6, [1] * 6, [0.1] * 6))
    assert explorer.result.volume > 60 and explorer.result.P is None and explorer.outline is None
    assert len(re.findall('aria-label="An input', screen(explorer))) == 6


@pytest.mark.parametrize(("name", "value"), [("T", 1000), ("T", "many"), ("method", "best"), ("outline", "no")])
def test_a_setting_out_of_range_is_refused(explore, name, value):
    with pytest.raises(InvalidInput, match=f"{name} must be"):
        setattr(explore(), name, value)


def test_only_a_problem_can_be_explored():
    with pytest.raises(InvalidInput, match="must be a Problem"):
        ddrci.explore(np.eye(2))


def test_a_script_ends_cleanly_while_work_is_under_way():
    script = "import ddrci; e = ddrci.explore(); print(e.result.method); e.method = 'model_based'"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == (0, "solve\n", "")


def test_the_page_stores_frames_and_no_widget():
    text = (Path(__file__).parents[1] / "nbs" / "06c_explorer.ipynb").read_text(encoding="utf-8")
    assert "ddrci-frame-1" in json.dumps([cell.get("outputs") for cell in json.loads(text)["cells"]])
    assert "widget-view" not in text
