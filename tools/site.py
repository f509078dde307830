"""Build the documentation site: `python -m tools.site [FOLDER]`.

nbdev's processors prepare each notebook, and smalldocs renders them as nbs/_quarto.yml describes.
"""

import argparse
import json
import shutil
import sys
from importlib.resources import files
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

from fastcore.nbio import read_nb, write_nb
from nbdev import processors
from nbdev.frontmatter import FrontmatterProc
from nbdev.process import NBProcessor
from smalldocs.config import BuildError, load
from smalldocs.site import Page, Site, rel

from tools.api import document_exports, link_names, notebooks, symbols
from tools.search import entries

ROOT = Path(__file__).resolve().parents[1]
MATHJAX = files("mathjax") / "static/mathjax"


def drop_widgets(cell: Any) -> None:
    "A static page has no kernel to keep a widget alive."
    if "outputs" in cell:
        widget = "application/vnd.jupyter.widget-view+json"
        cell.outputs = [output for output in cell.outputs if widget not in output.get("data", {})]


def add_links(links: dict[str, str], cell: Any) -> None:
    if cell.cell_type == "markdown":
        cell.source = link_names(cell.source, links)


def stage(source: Path, target: Path) -> None:
    "Copy the notebooks and their assets, with nbdev's directives applied and names linked to their entries."
    shutil.copytree(source, target, ignore=shutil.ignore_patterns(".*", "*.ipynb"))
    public, internal = symbols(source)
    steps = [FrontmatterProc, processors.populate_language, processors.hide_line, processors.hide_]
    steps += [document_exports, processors.rm_export, drop_widgets]
    for path in notebooks(source):
        notebook = read_nb(source / path)
        NBProcessor(nb=notebook, procs=steps, rm_directives="quarto").process()
        for cell in notebook.cells:  # Internal names are everyday words, so only the internal pages link them
            add_links(internal | public if path.parts[0] == "internals" else public, cell)
        write_nb(notebook, target / path)


class OfflineSite(Site):
    "A site with nbdev's page names, which have no number, and with nothing to load from elsewhere."

    def warn(self, msg: str) -> None:
        if "output-file is not read" not in msg:  # `read` sees to that
            super().warn(msg)

    def read(self, src: PurePosixPath) -> Page:
        page = super().read(src)
        page.out = src.with_name(page.front["output-file"])
        return page

    def render_page(self, page: Page) -> None:
        super().render_page(page)
        scripts = ["assets/site.js"]
        has_maths = page.env.pop("math", False)  # Left in place, this would load KaTeX from the network
        if has_maths or "$" in page.front.get("description", ""):
            scripts.append("site_libs/mathjax/tex-svg-full.js")
        tags = [f'<script src="{rel(script, page)}" defer></script>' for script in scripts]
        page.meta["include-in-header"] = [{"text": tag} for tag in tags]

    def write_search(self) -> None:
        found = [
            entry
            for page in self.pages.values()
            for entry in entries(str(page.out), page.title, page.front.get("description", ""), page.html)
        ]
        index = json.dumps(found, ensure_ascii=False)
        (self.out / "search.json").write_text(index, encoding="utf-8")
        (self.out / "search.js").write_text(f"window.searchIndex = {index};", encoding="utf-8")

    def copy_assets(self, nav: Any) -> None:
        super().copy_assets(nav)
        self.resources.add(PurePosixPath("assets/site.js"))
        folder = self.out / "site_libs/mathjax"
        folder.mkdir()
        for name in ("es5/tex-svg-full.js", "LICENSE"):
            (folder / Path(name).name).write_bytes((MATHJAX / name).read_bytes())


def build(output: Path) -> list[str]:
    "Write the site to `output`, and return what is wrong with it, such as a broken link."
    with TemporaryDirectory() as scratch:
        stage(ROOT / "nbs", Path(scratch, "nbs"))
        site = OfflineSite(load(Path(scratch, "nbs")))
        site.out = output.resolve()
        print(f"Wrote {site.build()} pages. Open {site.out / 'index.html'}")
    return site.warnings


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tools.site", description="Build the documentation site.")
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "_docs", help="where to put it (default: _docs)")
    try:
        sys.exit("\n".join(build(parser.parse_args().folder)) or 0)
    except BuildError as error:
        sys.exit(str(error))
