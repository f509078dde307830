"""Notebook processors that document exported cells. They read the source and run nothing."""

import ast
import inspect
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from textwrap import dedent
from typing import Any

from nbdev.process import NBProcessor

import ddrci

Definition = ast.FunctionDef | ast.ClassDef
# Members that only the library's own modules share, and `summary`, which feeds `repr`. They are not offered.
INTERNAL = {"geometry", "identified", "memory_filter", "of", "scaled", "scaling", "statement", "summary"}


def notebooks(folder: Path) -> list[Path]:
    "The notebooks in `folder` and below, relative to it. Jupyter's hidden checkpoints are left out."
    paths = (path.relative_to(folder) for path in folder.rglob("*.ipynb"))
    return sorted(path for path in paths if not any(part.startswith(".") for part in path.parts))


def is_shown(cell: Any) -> bool:
    "Whether a cell is exported, and not hidden."
    directives = set(cell.directives_)
    return cell.cell_type == "code" and bool({"export", "exports"} & directives) and "hide" not in directives


def definitions(tree: ast.Module | ast.ClassDef) -> list[Definition]:
    "The functions and classes in `tree`, the first of each name (a property's setter repeats it)."
    found: dict[str, Definition] = {}
    for node in tree.body:
        if isinstance(node, Definition):
            found.setdefault(node.name, node)
    return list(found.values())


def inherited_source(name: str) -> list[str]:
    "The lines of the methods that a public class takes from its layers, which are private base classes."
    bases = getattr(getattr(ddrci, name), "__mro__", ())[1:] if name in ddrci.__all__ else ()
    layers = [base for base in bases if base.__module__.startswith("ddrci.") and "_common" not in base.__module__]
    layers = [base for base in layers if base.__name__ not in ddrci.__all__]
    return [line for base in layers for line in inspect.getsource(base).splitlines()[1:]]


def parse(source: str) -> tuple[ast.Module, list[str]]:
    "The tree and the lines of an exported cell, with the layers of each public class written into it."
    lines = source.splitlines()
    for node in reversed(definitions(ast.parse(source))):
        if isinstance(node, ast.ClassDef):
            lines[node.end_lineno : node.end_lineno] = inherited_source(node.name)
    return ast.parse("\n".join(lines)), lines


def members(node: Definition) -> list[Definition]:
    "The methods and properties that users of a class may call."
    if not isinstance(node, ast.ClassDef) or node.name.startswith("_"):
        return []
    found = [member for member in definitions(node) if member.name not in INTERNAL]
    return [member for member in found if not member.name.startswith("_") or member.name == "__call__"]


def names(source: str) -> Iterator[str]:
    "Each name in an exported cell that gets an anchor."
    for node in definitions(parse(source)[0]):
        yield node.name
        yield from (f"{node.name}.{member.name}" for member in members(node))


def module_of(cells: list[Any]) -> str:
    "The module that a notebook exports to, such as `lmi.dilated`; empty if there is none."
    return next((cell.directives_["default_exp"] for cell in cells if "default_exp" in cell.directives_), "")


def symbols(folder: Path) -> tuple[dict[str, str], dict[str, str]]:
    "The links for the public names, and for the internal ones. A name that two modules share gets none."
    public: list[tuple[str, str]] = []
    internal: list[tuple[str, str]] = []
    for path in notebooks(folder):
        cells = NBProcessor(folder / path).nb.cells
        for name in (name for cell in filter(is_shown, cells) for name in names(cell.source)):
            is_public = name.partition(".")[0] in ddrci.__all__ or "_" not in (module_of(cells)[:1], name[0])
            (public if is_public else internal).append((name, f"/{path.as_posix()}#api-{name}"))
    return unambiguous(public), unambiguous(internal)


def unambiguous(links: list[tuple[str, str]]) -> dict[str, str]:
    counts = Counter(name for name, _ in links)
    return {name: link for name, link in links if counts[name] == 1}


def signature(node: Definition, lines: list[str]) -> str:
    "A definition as written, up to its body. A class adds its fields and the signature of its constructor."
    start = min(part.lineno for part in [node, *node.decorator_list])
    shown = lines[start - 1 : max(node.lineno, node.body[0].lineno - 1)]
    for part in node.body if isinstance(node, ast.ClassDef) else []:
        if isinstance(part, ast.AnnAssign) and not ast.unparse(part.target).startswith("_"):
            shown += lines[part.lineno - 1 : part.end_lineno]
        elif isinstance(part, ast.FunctionDef) and part.name == "__init__":
            shown += signature(part, lines).splitlines()
    return "\n".join(shown).rstrip().removesuffix(":")


def attributes(node: Definition) -> list[str]:
    "The public attributes that the methods of a class set."
    stored = [part for part in ast.walk(node) if isinstance(part, ast.Attribute) and isinstance(part.ctx, ast.Store)]
    found = {part.attr for part in stored if ast.unparse(part.value) == "self" and not part.attr.startswith("_")}
    return sorted(found - INTERNAL - {member.name for member in members(node)})


def entry(node: Definition, lines: list[str], owner: str = "", brief: bool = False) -> str:
    "The Markdown that documents a public function, class or member. If `brief`, the signatures are left out."
    name, level = (f"{owner}.{node.name}", "####") if owner else (node.name, "###")
    decorators = " ".join(map(ast.unparse, node.decorator_list))
    if isinstance(node, ast.FunctionDef) and node.returns and "property" in decorators:
        text = f"{level} `{name}: {ast.unparse(node.returns)}` {{#api-{name}}}"
    else:
        text = f"{level} `{name}` {{#api-{name}}}"
        text += "" if brief else f"\n\n```python\n{dedent(signature(node, lines))}\n```"
    text = re.sub(r"\bArray\b", "ndarray", text)  # The alias is internal, and so are these base classes
    text = re.sub(r"\((Summary|Frozen|_\w+|, )+\)", "", text)
    listed = "" if owner else ", ".join(f"`.{name}`" for name in attributes(node))
    parts = [text, ast.get_docstring(node) or "", f"Attributes: {listed}" if listed else ""]
    return "\n\n".join(parts + [entry(member, lines, name, brief) for member in members(node)])


def document_exports(cell: Any) -> None:
    "Turn an exported cell into entries for its public names, and its source, which `#| exports` shows unfolded."
    if not is_shown(cell):
        return
    cell.remove_directives()
    tree, lines = parse(cell.source)
    if all(isinstance(node, ast.Import | ast.ImportFrom | ast.If) for node in tree.body):
        return
    unfolded, nodes = "exports" in cell.directives_, definitions(tree)
    anchors = "".join(f'<span id="api-{node.name}"></span>' for node in nodes if node.name[0] == "_")
    listed = ", ".join(f"<code>{node.name}</code>" for node in nodes)
    label = f"Source of {listed}" if nodes else "Source"
    fold = f"<details class='source'{' open' if unfolded else ''}><summary>{anchors}{label}</summary>"
    parts = [f"::: {{.api}}\n{entry(node, lines, brief=unfolded)}\n:::" for node in nodes if node.name[0] != "_"]
    parts += [fold, f"````python\n{cell.source}\n````", "</details>"]
    cell.cell_type, cell.source = "markdown", "\n\n".join(parts)


# Code blocks, headings and links come first, so that nothing inside them is linked.
_CODE = re.compile(r"^(`{3,}).*?^\1|^#+ [^\n]*|\[[^][]*\]\([^)]*\)|`([^`]+)`", re.DOTALL | re.MULTILINE)


def link_names(text: str, links: dict[str, str]) -> str:
    "Link `name`, `ddrci.name` and `name(arguments)` to the name's entry."

    def link(match: re.Match[str]) -> str:
        name = (match[2] or "").partition("(")[0].removeprefix("ddrci.")
        return f"[{match[0]}]({links[name]})" if name in links else match[0]

    return _CODE.sub(link, text)
