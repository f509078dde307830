"""The live explorer in Chromium, served by voila on loopback, and the frames of its static page."""

import os
import re
import socket
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import nbformat
import pytest
from browser import missing, page  # noqa: F401

import ddrci

PATIENCE = 120  # Seconds, for a loaded machine


SIX_STATES = "import ddrci\nddrci.explore(ddrci.plant('three_masses').problem())"


@pytest.fixture
def live(page, tmp_path, request):
    """`page`, showing the explorer of a fresh kernel. A test may give the code that makes it."""
    if find_spec("voila") is None:
        missing("voila is not installed")
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}}
    cells = [nbformat.v4.new_code_cell(getattr(request, "param", "import ddrci\nddrci.explore()"))]
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "live.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "voila", "live.ipynb", "--no-browser", "--Voila.ip=127.0.0.1", f"--port={port}"]
    environment = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    log = tmp_path / "voila.log"
    with log.open("w") as output:
        server = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + PATIENCE
        while not (address := re.search(r"running at:\s+(http://127\.0\.0\.1:\d+)", log.read_text())):
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        page.set_default_timeout(1000 * PATIENCE)
        page.goto(address[1])
        yield page
    finally:
        server.terminate()
        try:
            server.wait(30)
        except subprocess.TimeoutExpired:
            server.kill()


def settled(page, T=20):
    """The volume and the outline on show, once they belong to the P in the box and to `T`."""
    page.wait_for_function(
        """T => {
            const code = document.querySelector(".ddrci .code")?.textContent ?? "";
            const rows = document.querySelector(".ddrci textarea")?.value.trim().split("\\n") ?? [];
            const P = rows.map(row => `[${row.trim().split(/ +/).join(", ")}]`).join(", ");
            return code.includes(`P = [${P}]`) && code.includes(`T=${T},`);
        }""",
        arg=T,
    )
    volume = page.locator('[data-fact="current volume"]').inner_text()
    return float(volume), page.locator("polygon.set").get_attribute("points")


def middle(page, selector):
    """The centre of an element. It is looked up and measured at once, since a redraw replaces it."""
    box = page.evaluate("s => document.querySelector(s).getBoundingClientRect().toJSON()", selector)
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def drag(page, selector, dx, dy):
    x, y = middle(page, selector)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + dx, y + dy, steps=5)
    page.mouse.up()
    return x + dx, y + dy


def test_dragging_sliding_typing_and_keys(live):
    from playwright.sync_api import expect

    patience, text, handle = {"timeout": 1000 * PATIENCE}, live.locator(".ddrci textarea"), '[data-row="1"] circle'
    first, typed = settled(live), text.input_value()
    assert first[0] == pytest.approx(ddrci.solve(ddrci.paper_example(), ddrci.paper_template()).volume, rel=1e-3)
    expect(live.locator('[data-fact="current share"]')).to_contain_text("% of the largest set", **patience)

    dropped = drag(live, handle, -15, 25)
    expect(text).not_to_have_value(typed, **patience)
    second = settled(live)
    assert second[0] != first[0] and second[1] != first[1]
    assert middle(live, handle) == pytest.approx(dropped, abs=1.5)

    slider = live.locator(".widget-slider", has_text="samples T")
    drag(live, ".widget-slider:has([aria-valuemax^='200']) .noUi-handle", 60, 0)
    expect(slider.locator(".widget-readout")).not_to_have_text("20", **patience)
    T = int(slider.locator(".widget-readout").inner_text())
    third = settled(live, T)
    assert third[0] != second[0] and third[1] != second[1]

    typed = text.input_value()
    live.locator('[data-row="0"]').press("ArrowUp")
    expect(text).not_to_have_value(typed, **patience)
    live.keyboard.press("Delete")
    expect(live.locator(".handle")).to_have_count(2, **patience)

    text.fill("1 1\n2 2")
    expect(live.get_by_role("alert")).to_contain_text("full column rank", **patience)
    expect(live.locator("polygon.set")).to_have_count(0)


@pytest.mark.parametrize("live", [SIX_STATES], indirect=True, ids=["six states"])
def test_a_free_shape_is_edited_and_a_long_search_is_stopped(live):
    from playwright.sync_api import expect

    patience = {"timeout": 1000 * PATIENCE}
    method, volume = (live.locator(f'[data-fact="current {fact}"]') for fact in ("method", "volume"))
    text, again = live.locator(".ddrci textarea"), live.get_by_role("button", name="Solve again")
    expect(method).to_have_text("solve, free shape", **patience)
    expect(live.locator(".handle").first).to_be_visible(**patience)
    free = volume.inner_text()

    first, *rest = text.input_value().splitlines()
    text.fill("\n".join(["  ".join(str(1.25 * float(entry)) for entry in first.split()), *rest]))
    expect(method).to_have_text("solve, free shape within your facets", **patience)
    expect(live.locator('[data-fact="current verdict"]')).to_have_text(re.compile("^certified"))
    assert volume.inner_text() != free

    expect(again).to_be_hidden()
    live.get_by_label("preset").select_option(label="regular, 12 facets")  # P = I, for which the search is long
    expect(live.locator("progress.solving")).to_be_attached(**patience)
    live.get_by_role("button", name="Stop", exact=True).click()
    expect(live.locator("progress")).to_have_count(0, **patience)
    expect(live.locator(".ddrci-result")).to_contain_text(re.compile("Stopped before|interrupted"))
    expect(again).to_be_visible()
    assert not live.errors


def test_the_stored_frames_switch_with_no_kernel(page):
    notebook = nbformat.read(Path(__file__).parents[1] / "nbs" / "06c_explorer.ipynb", 4)
    outputs = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    page.set_content(next(data["text/html"] for data in outputs if "text/html" in data))
    volume, seen = page.locator('[data-fact="current volume"]:visible'), set()
    for name in ("paper's P", "square (P2)", "Algorithm 1"):
        page.get_by_text(name, exact=True).first.click()
        seen.add(volume.inner_text())
    assert len(seen) == 3 and not page.blocked
