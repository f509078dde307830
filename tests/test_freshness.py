"""Whatever is generated and committed is what the notebooks generate today."""

import json
import shutil
import subprocess
import sysconfig
from collections import Counter
from pathlib import Path

import pytest
from nbdev.clean import clean_nb

from tools import readme

ROOT = Path(__file__).parents[1]
NOTEBOOKS = [path for path in ROOT.glob("nbs/**/*.ipynb") if ".ipynb_checkpoints" not in path.parts]


def modules(root):
    return {path.relative_to(root).as_posix(): path.read_text("utf-8") for path in root.glob("ddrci/**/*.py")}


def test_the_package_is_a_fresh_export(tmp_path):
    """The export starts from nothing but the hand-written `__*__.py`, so a module without a notebook shows up too."""
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs")
    for path in [ROOT / "pyproject.toml", *ROOT.glob("ddrci/**/__*__.py")]:
        copy = tmp_path / path.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    subprocess.run([Path(sysconfig.get_path("scripts"), "nbdev-export")], cwd=tmp_path, check=True)
    fresh, present = modules(tmp_path), modules(ROOT)
    assert not sorted(present.keys() - fresh.keys()), "No notebook exports these modules. Delete them."
    assert not [name for name in fresh if fresh[name] != present.get(name)], "Run nbdev-export."


def test_the_notebooks_are_clean():
    unclean = []
    for path in NOTEBOOKS:
        text = path.read_text("utf-8")
        clean_nb(notebook := json.loads(text))
        if notebook != json.loads(text):
            unclean.append(path.name)
    assert not unclean, "Run nbdev-clean."


def test_no_notebook_stores_an_error():
    cells = [(path.name, cell) for path in NOTEBOOKS for cell in json.loads(path.read_bytes())["cells"]]
    assert not [name for name, cell in cells for out in cell.get("outputs", []) if out["output_type"] == "error"]


@pytest.mark.parametrize("page", readme.PAGES)
def test_the_markdown_pages_are_fresh(page):
    stale = [name for name, content in readme.render(page).items() if (ROOT / name).read_bytes() != content]
    assert not stale, "Run python -m tools.readme."


def test_no_two_modules_share_a_name():
    names = Counter(path.name for path in ROOT.glob("ddrci/**/*.py") if path.name != "__init__.py")
    assert not [name for name, count in names.items() if count > 1]
