"""Generate README.md, CONTRIBUTING.md and the API index: `python -m tools.readme`."""

import posixpath
import re
from base64 import b64decode
from pathlib import Path

from nbdev.process import NBProcessor

from tools import index

ROOT = Path(__file__).resolve().parents[1]
PAGES = {"README.md": "index.ipynb", "CONTRIBUTING.md": "reference/contributing.ipynb"}


def links_from_root(text: str, notebook: str) -> str:
    "`text` with the relative links of `notebook` rewritten for a file at the root of the checkout."
    folder = posixpath.dirname(f"nbs/{notebook}")
    relative_link = r"(?<=\]\()(?![a-z]+:|#)[^)\s]+(?=\))"
    return re.sub(relative_link, lambda link: posixpath.normpath(f"{folder}/{link[0]}"), text)


def render(page: str) -> dict[str, bytes]:
    "The content of a page and of its figures, by path from the root of the checkout."
    parts = [f"<!-- Generated from nbs/{PAGES[page]} by `python -m tools.readme`. Edit the notebook. -->"]
    figures: dict[str, bytes] = {}
    for cell in NBProcessor(ROOT / "nbs" / PAGES[page]).nb.cells:
        if "hide" in cell.directives_:
            continue
        if cell.cell_type == "markdown":
            parts.append(links_from_root(cell.source, PAGES[page]))
        elif cell.directives_.get("echo") != "false":
            parts.append(f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                name = f"nbs/assets/{Path(page).stem.lower()}-{len(figures) + 1}.png"
                figures[name] = b64decode(data["image/png"])
                parts.append(f"![{cell.directives_['fig-alt']}]({name})")
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    text = "\n\n".join(parts).replace("```\n\n```python\n", "\n")  # Imports have cells of their own; join them up
    return {page: f"{text}\n".encode(), **figures}


if __name__ == "__main__":
    for page in PAGES:
        for name, content in render(page).items():
            (ROOT / name).write_bytes(content)
            print("Wrote", name)
    index.PAGE.write_text(index.render(), encoding="utf-8")
    print("Wrote", index.PAGE.relative_to(ROOT))
