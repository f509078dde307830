"""The site is built by its one command, and then read as a visitor with no network would read it."""

import json
import posixpath
import re
import shutil
import subprocess
import sys
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from pathlib import Path
from pkgutil import resolve_name
from threading import Thread
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
import yaml
from browser import page  # noqa: F401
from bs4 import BeautifulSoup
from nbdev.config import nbpath2html

import ddrci
from tools import index, readme
from tools.api import link_names, notebooks

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(path.as_posix() for path in notebooks(ROOT / "nbs"))
PAGES = {nbpath2html(name).as_posix(): name for name in NOTEBOOKS}
PAPER = [name for name in NOTEBOOKS if name[0].isdigit()]
PHONE = {"width": 360, "height": 740}


def build(root, output):
    return subprocess.run([sys.executable, "-m", "tools.site", output], cwd=root, capture_output=True, text=True)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return build(ROOT, tmp_path_factory.mktemp("pages") / "ddrci")


@pytest.fixture(scope="module")
def site(built):
    return built.args[-1]


def parsed(path, sidebar):
    """A page without the colouring of its code, which is slow to parse, and perhaps without its sidebar."""
    html = path.read_text("utf-8")
    html = re.sub(r"(?s)<pre\b.*?</pre>", lambda code: re.sub(r"</?(span|a)\b[^>]*>", "", code[0]), html)
    if not sidebar:
        html = re.sub(r'(?s)<nav[^>]* id="quarto-sidebar".*?</nav>', "", html)
    return BeautifulSoup(html, "html.parser")


@pytest.fixture(scope="module")
def soups(site):
    """The sidebar is the same on all pages, so only one page in each folder keeps it."""
    with_sidebar = {"index.html", *{posixpath.dirname(name): name for name in PAGES}.values()}
    return {name: parsed(site / name, name in with_sidebar) for name in PAGES}


@pytest.fixture
def served(site):
    """The site's address, below a path as on GitHub Pages."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site.parent)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/{site.name}"
        server.shutdown()


def test_the_build_reports_nothing_wrong(built):
    assert built.returncode == 0, built.stderr


def test_the_sidebar_lists_every_notebook_once_and_the_paper_in_order(soups):
    assert len(PAGES) == len(NOTEBOOKS), "The part of a notebook's name after its number must be unique."
    listed = [PAGES[link["href"]] for link in soups["index.html"].select("#quarto-sidebar a[href$='.html']")]
    assert sorted(listed) == NOTEBOOKS
    assert listed[: 1 + len(PAPER)] == ["index.ipynb", *PAPER]


def test_each_page_of_the_paper_ends_with_a_link_to_the_next():
    endings = {name: nbformat.read(ROOT / "nbs" / name, 4).cells[-1].source for name in PAPER}
    assert not [name for name, following in pairwise(PAPER) if f"]({following})" not in endings[name]]


def test_the_api_index_is_fresh_and_complete():
    text = index.PAGE.read_text("utf-8")
    assert text == index.render(), "Run python -m tools.readme."
    paths = re.findall(r"- \[`(ddrci[\w.]+)`\]", text)
    assert {f"ddrci.{name}" for name in ddrci.__all__} <= set(paths)
    assert all(callable(resolve_name(path)) for path in paths)


def test_the_citation_file_and_the_bibtex_agree(soups):
    paper = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["preferred-citation"]
    bibtex = " ".join(soups["reference/citing.html"].main.pre.text.split())
    authors = " and ".join(f"{author['family-names']}, {author['given-names']}" for author in paper["authors"])
    assert all(f"{{{field}}}" in bibtex for field in (paper["title"], paper["year"], authors))


def test_links_in_the_markdown_pages_start_from_the_root():
    text = "[a](../beyond/solve.ipynb#x) [b](api.ipynb) [c](https://example.org/a) [d](#top)"
    moved = "[a](nbs/beyond/solve.ipynb#x) [b](nbs/reference/api.ipynb) [c](https://example.org/a) [d](#top)"
    assert readme.links_from_root(text, "reference/contributing.ipynb") == moved


def test_the_table_of_equations_is_complete_and_names_real_code(soups):
    rows = [row.select("td") for row in soups["reference/paper_to_code.html"].select("main tbody tr")]
    for _, _, code, place in rows:
        for name in code.select("code"):
            assert name.parent.get("href") == f"{place.a['href']}#api-{name.text.partition('(')[0]}"
    cited = " ".join(row[0].text for row in rows)
    spans = re.findall(r"\((\d+)\)(?:–\((\d+)\))?", cited)
    assert sorted(k for first, last in spans for k in range(int(first), int(last or first) + 1)) == [*range(1, 53)]
    results = ["Lemma 1", "Lemma 2", "Theorem 3", "Theorem 4", "Proposition 1", "Algorithm 1", "Algorithm 2"]
    assert all(result in cited for result in results)


def test_every_link_and_anchor_leads_somewhere(site, soups):
    anchors = {name: {tag["id"] for tag in soup.select("[id]")} for name, soup in soups.items()}
    broken = []
    for name, soup in soups.items():
        for tag in soup.select("[href], [src]"):
            url = urlsplit(tag.get("href", tag.get("src")))
            if url.scheme == "data" or (url.scheme and tag.name == "a"):
                continue
            target = posixpath.normpath(posixpath.join(name, "..", unquote(url.path))) if url.path else name
            anchor = unquote(url.fragment)
            if url.netloc or not (site / target).exists() or (anchor and anchor not in anchors[target]):
                broken.append((name, url.geturl()))
    assert not broken


def test_a_broken_link_fails_the_build(tmp_path):
    shutil.copytree(ROOT / "tools", tmp_path / "tools")
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs", ignore=shutil.ignore_patterns("*.ipynb"))
    cells = map(nbformat.v4.new_markdown_cell, ["# Title\n\n> One line.", "See [this](99_gone.ipynb)."])
    nbformat.write(nbformat.v4.new_notebook(cells=list(cells)), tmp_path / "nbs/index.ipynb")
    done = build(tmp_path, tmp_path / "site")
    assert done.returncode == 1 and "broken link 99_gone.ipynb" in done.stderr


def test_public_names_are_documented_and_private_ones_are_only_source(soups):
    anchors = {tag["id"] for soup in soups.values() for tag in soup.select("[id^='api-']")}
    assert {f"api-{name}" for name in [*ddrci.__all__, "Result.control", "Polytope.volume"]} <= anchors
    headings = [tag.text for soup in soups.values() for tag in soup.select(".api :is(h3, h4)")]
    assert (
        "Polytope.volume: float" in headings
        and "X_plus" in soups["beyond/runs_and_signals.html"].select_one(".api").text
    )
    assert not [heading for heading in headings if re.search(r"(^|\.)_[^_]", heading)]

    certificate = soups["beyond/certificate.html"]
    assert "problem: Problem" in certificate.select_one(".api:has(#api-certify) pre").text
    assert any("def _" in source.text for source in certificate.select("details.source"))


def test_names_are_linked_only_in_prose():
    links, kept = {"f": "a.ipynb#api-f"}, "## `f`\n[`f`](b.ipynb) `g`\n```python\n`f`\n```\n"
    assert link_names(kept + "`ddrci.f(x)`", links) == kept + "[`ddrci.f(x)`](a.ipynb#api-f)"


def test_no_page_shows_a_dead_widget_a_progress_bar_a_directive_or_raw_maths(soups):
    for name, soup in soups.items():
        assert soup.select_one("main .description, main .subtitle"), f"{name} has no line below its title"
        assert not re.findall(r"(?m)vnd\.jupyter\.widget|^#\| .*|^ *\d+%\|.*", soup.main.text), name
        assert not soup.select_one(".math") or soup.select_one("script[src*='mathjax']"), name
        dollars = [text for text in soup.main.strings if "$" in text]
        assert all(text.find_parent(["code", "pre", "script", "span"]) for text in dollars), name


def test_every_page_renders_its_maths_with_no_network(site, soups, page):
    """One load of MathJax typesets the formulas of all the pages."""
    page.goto((site / "beyond/certificate.html").as_uri())
    page.evaluate("MathJax.startup.promise")
    assert page.locator(".math mjx-container").count() == len(soups["beyond/certificate.html"].select(".math")) > 0
    assert page.locator(".math.display svg").first.bounding_box()["width"] > 100

    places = {tag.text[2:-2]: name for name, soup in soups.items() for tag in soup.find_all(class_="math")}
    formulas = [(name, tex) for tex, name in places.items()]
    fails = "([name, tex]) => { MathJax.texReset(); return MathJax.tex2mml(tex, {display: true}).includes('merror') }"
    assert page.evaluate(f"all => all.filter({fails})", [*formulas, ("wrong", r"\nosuch")]) == [["wrong", r"\nosuch"]]
    assert not page.blocked and not page.errors


CUT_OFF = """formulas => {
    const main = document.querySelector("main"), wide = [];
    main.replaceChildren();
    for (const [name, tex, display] of formulas) {
        MathJax.texReset();
        const line = main.appendChild(document.createElement("p"));
        line.innerHTML = `<span class="math ${display ? "display" : "inline"}"></span>`;
        line.firstChild.append(MathJax.tex2svg(tex, { display }));
        const scale = fitFormula(line.firstChild);
        const overflow = Math.max(line.scrollWidth, line.firstChild.scrollWidth) - line.clientWidth;
        if (overflow > 1 || scale < 0.6) wide.push(`${name}, at ${Math.round(100 * scale)}%: ${tex.slice(0, 60)}`);
        line.remove();
    }
    return wide;
}"""


def test_no_equation_is_cut_off_or_tiny_on_a_phone(site, soups, page):
    """A wide formula is shrunk to fit. One that would fall below 60% of its size must be broken into lines."""
    page.set_viewport_size(PHONE)
    page.goto((site / "dilated_lmis.html").as_uri())
    page.wait_for_selector("body.formulas-fitted")
    assert not page.locator(".math.display").evaluate_all("all => all.filter(e => e.scrollWidth > e.clientWidth + 1)")

    found = [(name, tag) for name, soup in soups.items() for tag in soup.find_all(class_="math")]
    formulas = [(name, tag.text[2:-2], "display" in tag["class"]) for name, tag in found]
    formulas = [(name, tex, display) for name, tex, display in formulas if len(tex) > 25]  # Shorter ones are narrow
    wide = page.evaluate(CUT_OFF, [*formulas, ("too long", "x + " * 40, True)])
    assert wide.pop().startswith("too long")
    assert not wide, "\n".join(wide)


@pytest.mark.parametrize("how", ["file", "server"])
def test_search_leads_to_the_entry(site, served, page, how):
    page.goto(f"{served if how == 'server' else site.as_uri()}/reference/glossary.html")
    page.locator(".smalldocs-search input").first.fill("Counterexample")
    page.locator(".search-result[href$='#api-Counterexample']").first.click()
    page.wait_for_url("**/certificate.html#api-Counterexample")
    assert page.locator("#api-Counterexample").is_visible()
    assert not page.blocked and not page.errors


FIELD_WORDS = {  # What people search for, and a page that must be among the first five results
    "persistency of excitation": "informative_data.html",
    "maximal RCI": "beyond/largest_set.html",
    "mRPI": "beyond/smallest_set.html",
    "state constraints": "problem.html",
    "downsampling": "reference/glossary.html",
    "S-procedure": "invariance_lmi.html",
    "safety fliter": "beyond/safety_filter.html",
}


def test_the_fields_words_find_a_users_page_first(site, page):
    page.goto((site / "index.html").as_uri())
    box, results = page.locator(".smalldocs-search input").first, page.locator(".search-result")
    for query, wanted in FIELD_WORDS.items():
        results.evaluate_all("all => all.forEach(result => result.remove())")
        box.fill(query)
        results.first.wait_for()
        links = results.evaluate_all("all => all.map(result => result.getAttribute('href'))")
        found = [posixpath.normpath(link.partition("#")[0]) for link in links]
        assert wanted in found[:5], (query, found)
        assert found == sorted(found, key=lambda name: name.startswith("internals/")), query


def test_no_snippet_shows_latex(site):
    entries = json.loads((site / "search.json").read_text("utf-8"))
    shown = {entry["href"]: " ".join(entry[key] for key in ("title", "section", "text")) for entry in entries}
    assert "|Dw| ≤ 1" in shown["model_set.html"]
    assert not [href for href, text in shown.items() if re.search(r"\\[A-Za-z]{2}|\$\w|[_^]\{", text)]


def test_the_explorers_frames_switch_without_a_kernel(site, page):
    page.goto((site / "explorer.html").as_uri())
    volumes = []
    for label in page.locator(".ddrci-frames > label").all()[:3]:
        label.click()
        volumes.append(page.locator('.still:visible [data-fact="current volume"]').inner_text())
    assert len(set(volumes)) == 3
    assert not page.blocked and not page.errors
