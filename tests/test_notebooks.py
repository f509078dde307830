"""Each notebook runs from top to bottom in a process of its own, on the shell that nbdev-test uses."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
import pytest
from execnb.shell import CaptureShell

NBS = Path(__file__).parents[1] / "nbs"
NOTEBOOKS = sorted(path for path in NBS.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)
assert NOTEBOOKS

# Starting Python and importing these takes longer than most notebooks do, so a server does it once and then forks.
PRELOADED = ["cvxpy", "execnb.shell", "matplotlib.pyplot", "nbformat", "numpy.testing", "pandas", "pytest", "ddrci"]
if "forkserver" in multiprocessing.get_all_start_methods():
    PROCESSES = multiprocessing.get_context("forkserver")
    PROCESSES.set_forkserver_preload(PRELOADED)
else:
    PROCESSES = multiprocessing.get_context("spawn")


def is_rich(outputs):
    """Whether a cell shows a figure or a table."""
    return any({"image/png", "text/html"} & output.get("data", {}).keys() for output in outputs)


def execute(sources, folder):
    os.chdir(folder)
    shell, rich = CaptureShell(), set()
    for source in sources:
        outputs = shell.run(source, timeout=600)
        if shell.exc is not None:
            raise RuntimeError(f"{shell.exc!r} in this cell:\n{source}") from shell.exc
        if is_rich(outputs):
            rich.add(source)
    return rich


def run(sources, folder):
    """Run the cells, and return those that show a figure or a table."""
    with ProcessPoolExecutor(1, PROCESSES) as pool:
        return pool.submit(execute, sources, folder).result()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    cells = [cell for cell in cells if "#| eval: false" not in cell.source.splitlines()]
    stored = {cell.source for cell in cells if is_rich(cell.outputs)}
    shown = run([cell.source for cell in cells], path.parent)
    assert shown == stored, "The site shows stored outputs. Run the notebook and save it."


def test_a_failing_cell_fails_its_notebook(tmp_path):
    with pytest.raises(RuntimeError, match="AssertionError"):
        run(["assert 1 > 2"], tmp_path)
