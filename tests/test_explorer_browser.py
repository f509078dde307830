"""In Chromium, on loopback: the live explorer under voila, and the stored outputs in JupyterLab, untrusted."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import combinations
from math import dist
from pathlib import Path

import nbformat
import pytest
from browser import missing, page  # noqa: F401

import ddrci

PATIENCE = 120  # Seconds, for a loaded machine
NBS = Path(__file__).parents[1] / "nbs"
SIX_STATES = "import ddrci\nddrci.explore(ddrci.plant('three_masses').problem())"


@contextmanager
def serving(cells, folder, module, *options):
    """The address of a Jupyter server that has `cells` as page.ipynb, and keeps all its files in `folder`."""
    if find_spec(module) is None:
        missing(f"{module} is not installed")
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), folder / "page.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", module, *options, "--no-browser", f"--port={port}"]
    environment = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    environment |= {f"JUPYTER_{kind}_DIR": str(folder / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    log = folder / "server.log"
    with log.open("w") as output:
        server = subprocess.Popen(command, cwd=folder, env=environment, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + PATIENCE
        while not (address := re.search(r"(?s)running at:.*?(http://127\.0\.0\.1:\d+\S*)\s", log.read_text())):
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        yield address[1]
    finally:
        server.terminate()
        try:
            server.wait(30)
        except subprocess.TimeoutExpired:
            server.kill()


@pytest.fixture
def live(page, tmp_path, request):
    """`page`, showing the explorer of a fresh kernel. A test may give the code that makes it."""
    cells = [nbformat.v4.new_code_cell(getattr(request, "param", "import ddrci\nddrci.explore()"))]
    with serving(cells, tmp_path, "voila", "page.ipynb", "--Voila.ip=127.0.0.1") as address:
        page.set_default_timeout(1000 * PATIENCE)
        page.goto(address)
        yield page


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
    centers = live.locator(".handle").evaluate_all("all => all.map(e => e.getCTM()).map(m => [m.e, m.f])")
    assert len(centers) > 12 and min(dist(*pair) for pair in combinations(centers, 2)) > 18
    assert text.evaluate("box => box.scrollWidth <= box.clientWidth")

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


def stored_html(path):
    outputs = [output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", [])]
    return [output.data["text/html"] for output in outputs if "text/html" in output.get("data", {})]


def test_the_stored_frames_switch_with_no_kernel(page):
    page.set_content(stored_html(NBS / "06c_explorer.ipynb")[0])
    volume, seen = page.locator('[data-fact="current volume"]:visible'), set()
    for name in ("paper's P", "square (P2)", "Algorithm 1"):
        page.get_by_text(name, exact=True).first.click()
        seen.add(volume.inner_text())
    assert len(seen) == 3 and not page.blocked


OFFLINE_LAB = [
    "--ip=127.0.0.1",
    "--allow-root",
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
    "--LabApp.default_url=/lab/tree/page.ipynb",
]
SEEN = """outputs => outputs.map(output => {
    const shown = selector => [...output.querySelectorAll(selector)].filter(each => each.checkVisibility());
    shown("label, .untrusted").forEach(each => each.style.visibility = "hidden");  // These differ on purpose
    const pictures = shown("svg, img").filter(each => each.naturalWidth !== 0);
    return { words: output.innerText.split(/\\s+/).filter(Boolean), pictures: pictures.length };
})"""


def test_every_stored_output_looks_the_same_untrusted(page, tmp_path):
    """A fresh clone is not trusted, so JupyterLab strips style sheets and SVG from its HTML."""
    paths = [path for path in sorted(NBS.rglob("*.ipynb")) if ".ipynb_checkpoints" not in path.parts]
    stored = [(path.stem, html) for path in paths for html in stored_html(path)]
    stored.append(("a bare picture", "<svg><text>θ1</text><text y='20'>θ2</text></svg>"))
    page.set_default_timeout(1000 * PATIENCE)
    page.set_content("".join(f"<section>{html}</section>" for _, html in stored))
    trusted = page.locator("body > section").evaluate_all(SEEN)

    settings = tmp_path / "CONFIG/lab/user-settings/@jupyterlab/notebook-extension/tracker.jupyterlab-settings"
    settings.parent.mkdir(parents=True)
    settings.write_text(json.dumps({"windowingMode": "none", "maxNumberOutputs": len(stored)}))
    outputs = [nbformat.v4.new_output("display_data", {"text/html": html}) for _, html in stored]
    with serving([nbformat.v4.new_code_cell(outputs=outputs)], tmp_path, "jupyterlab", *OFFLINE_LAB) as address:
        page.goto(address)
        shown = page.locator(".jp-RenderedHTML")
        shown.nth(len(stored) - 1).wait_for(state="attached")
        page.get_by_text("This is the first frame").wait_for()
        page.wait_for_function("[...document.images].every(image => image.complete)")
        untrusted = shown.evaluate_all(SEEN)
    differing = [name for (name, _), *both in zip(stored, trusted, untrusted, strict=True) if both[0] != both[1]]
    assert differing == ["a bare picture"]
