"""What a user installs works outside the checkout, with nothing but its declared requirements."""

import ast
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from configparser import ConfigParser
from graphlib import TopologicalSorter
from importlib import metadata
from pathlib import Path

import grimp
import pytest
from browser import missing
from packaging.requirements import Requirement

import ddrci

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "ddrci"


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def described(wheel):
    (distribution,) = metadata.distributions(path=[str(wheel)])
    return distribution


def needed(lines, extras=(), seen=None):
    """The installed distributions that these requirements bring in, by name."""
    seen = {} if seen is None else seen
    for wanted in map(Requirement, lines):
        applies = not wanted.marker or any(wanted.marker.evaluate({"extra": extra}) for extra in ["", *extras])
        if applies and (wanted.name not in seen or wanted.extras):
            seen[wanted.name] = metadata.distribution(wanted.name)
            needed(seen[wanted.name].requires or [], wanted.extras, seen)
    return seen


def install_and_run(wheel, folder):
    """Install into a new environment that links to the wheel's requirements, so that nothing is downloaded."""
    home = folder / "environment"
    venv.create(home, symlinks=True)
    paths = sysconfig.get_paths("venv", {"base": home, "platbase": home})
    links = {file.parts[0]: dist for dist in needed(described(wheel).requires).values() for file in dist.files}
    for name in links.keys() - {"..", "__pycache__"}:
        Path(paths["purelib"], name).symlink_to(links[name].locate_file(name))
    python, command = (Path(paths["scripts"], name) for name in ("python", "ddrci"))
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-index", wheel, cwd=folder)

    assert "certified" in run(command, "demo", cwd=folder)
    assert (folder / "ddrci-demo.png").read_bytes().startswith(b"\x89PNG")
    return python


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """A wheel built from the source distribution."""
    source = tmp_path_factory.mktemp("build") / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "build", "dist"))
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    (wheel,) = source.glob("dist/*.whl")
    return wheel


def test_the_wheel_holds_the_package_and_the_metadata_of_settings_ini(wheel):
    built = described(wheel)
    shipped = {file.as_posix() for file in built.files if not file.parts[0].endswith(".dist-info")}
    files = {path for path in PACKAGE.rglob("[!.]*") if path.is_file() and "__pycache__" not in path.parts}
    assert shipped == {path.relative_to(ROOT).as_posix() for path in files}
    assert "ddrci/py.typed" in shipped and any(name.endswith(".js") for name in shipped)

    settings = ConfigParser()
    settings.read(ROOT / "settings.ini")
    assert [line for line in built.requires if "extra" not in line] == settings["DEFAULT"]["requirements"].split()
    assert built.metadata["Summary"] == settings["DEFAULT"]["description"]
    assert built.version == ddrci.__version__ and "mosek" in built.metadata.get_all("Provides-Extra")
    assert built.read_text("licenses/LICENSE").startswith("MIT License")


def test_the_wheel_runs_without_the_development_tools(wheel, tmp_path):
    script = """
import importlib, importlib.util, pkgutil, sys
import ddrci
assert ddrci.__file__.startswith(sys.prefix)
assert not any(map(importlib.util.find_spec, ["nbdev", "fastcore", "pytest", "mosek"]))
for module in pkgutil.walk_packages(ddrci.__path__, "ddrci."):
    if module.name != 'ddrci.__main__':
        importlib.import_module(module.name)
assert all(callable(getattr(ddrci, name)) for name in ddrci.__all__)
assert ddrci.algorithm1(ddrci.paper_example(), [[1, 0], [0, 1]]).certificate.holds
print(ddrci.explore().result)
"""
    assert "Result of solve: certified" in run(install_and_run(wheel, tmp_path), "-c", script, cwd=tmp_path)


def test_a_git_url_installs_and_runs(tmp_path):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        missing("this is not a git checkout, or git is not on PATH")
    pip = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir"]
    run(*pip, f"git+{ROOT.as_uri()}", cwd=tmp_path)
    install_and_run(next(tmp_path.glob("*.whl")), tmp_path)


def test_importing_and_solving_stay_light():
    script = "import sys, ddrci; ddrci.solve(ddrci.paper_example()); print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", script, cwd=ROOT).split())
    assert "ddrci.certificate" in loaded
    assert not loaded & {"cvxpy", "matplotlib", "pandas", "ipywidgets", "anywidget", "nbdev", "fastcore"}


def test_the_released_interface_and_files_still_work(shared):
    assert "still work" in run(sys.executable, shared / "released" / "check.py", cwd=ROOT)


def test_help_says_what_the_package_is():
    assert "invariant" in ddrci.__doc__ and "solve" in ddrci.__doc__


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def private_uses(tree):
    """Underscore names that a module imports, or reads on another object without having defined them."""
    own = {getattr(node, "name", None) for node in ast.walk(tree) if not isinstance(node, ast.alias)}
    own |= {
        node.attr
        for node in ast.walk(tree)
        if isinstance(getattr(node, "ctx", None), ast.Store) and hasattr(node, "attr")
    }
    own |= {"_replace", "_asdict", "_fields", "_make"}  # Public methods of a NamedTuple
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names if is_private(alias.name))
        on_another = isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls")
        if on_another and is_private(node.attr) and node.attr not in own:
            yield node.attr


def test_an_underscore_name_is_used_by_its_own_module_alone():
    assert list(private_uses(ast.parse("from a import _b\nc._d\nself._e"))) == ["_b", "_d"]
    found = {path.name: list(private_uses(ast.parse(path.read_bytes()))) for path in PACKAGE.rglob("[!_]*.py")}
    assert not {name: uses for name, uses in found.items() if uses}


def imported_packages(notebook):
    cells = [cell for cell in json.loads(notebook.read_bytes())["cells"] if cell["cell_type"] == "code"]
    for cell in cells:
        lines = [line for line in cell["source"] if not line.startswith(("%", "!"))]
        for node in ast.walk(ast.parse("".join(lines))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


def test_the_paper_and_the_tutorials_need_only_the_notebooks_extra():
    """The wheel's own test shows that every module imports without the development tools."""
    settings = ConfigParser()
    settings.read(ROOT / "settings.ini")
    extra = settings["extras"]["notebooks"].split()
    assert any(line.startswith("jupyterlab") for line in extra)
    requirements = settings["DEFAULT"]["requirements"].split() + [line for line in extra if "jupyterlab" not in line]
    brought = {dist.name for dist in needed(requirements).values()}
    allowed = {name for name, owners in metadata.packages_distributions().items() if brought.intersection(owners)}
    allowed |= {"ddrci", *sys.stdlib_module_names}
    assert not allowed & {"pytest", "nbdev", "fastcore"}
    for notebook in [*ROOT.glob("nbs/*.ipynb"), *ROOT.glob("nbs/tutorials/*.ipynb"), *ROOT.glob("nbs/beyond/*.ipynb")]:
        assert not {name.split(".")[0] for name in imported_packages(notebook)} - allowed, notebook.name


def test_the_tutorials_use_public_names_only():
    for notebook in ROOT.glob("nbs/tutorials/*.ipynb"):
        assert not [name for name in imported_packages(notebook) if "._" in name], notebook.name


def test_no_modules_import_each_other_in_a_circle():
    """The layers in pyproject.toml order the packages. This orders their modules, imports inside functions included."""
    graph = grimp.build_graph("ddrci", cache_dir=None)
    uses = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    del uses["ddrci"]  # Its face lists every public name, and loads each on first use
    uses["ddrci.data"].remove("ddrci._identify.thinning")  # Which needs Data only for its annotations
    assert "ddrci.certificate" in uses["ddrci.result"]
    TopologicalSorter(uses).prepare()  # Raises on a cycle
