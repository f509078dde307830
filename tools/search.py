"""The site's search index: the words of each section of each page, as plain text. `assets/site.js` ranks them."""

import re
from collections.abc import Iterator
from html import unescape
from html.entities import html5

GLOSSARY = "reference/glossary.html"
HEADING = r'(?s)<h[2-4]\b[^>]*\bid="([^"]*)"[^>]*>(.*?)</h[2-4]>'
SYMBOLS = {"cdot": "·", "dots": "…", "infty": "∞", "in": "∈", "to": "→", "lvert": "|", "rvert": "|", "top": "T"}
SILENT = r"\\(?:math\w+|operatorname|text|bar|tilde|hat|left|right|[Bb]ig|[,;! ])"


def plain_maths(tex: str) -> str:
    "A short formula as it would be typed. HTML and TeX have the same names for most symbols."

    def symbol(command: re.Match[str]) -> str:
        return SYMBOLS.get(command[1]) or html5.get(f"{command[1]};", command[1])

    tex = re.sub(r"\\t?frac(\{[^{}]*\}|\d)(\{[^{}]*\}|\d)", r"\1/\2", tex)
    tex = re.sub(r"\\([A-Za-z]+)", symbol, re.sub(SILENT + r"(?![A-Za-z]{2})", " ", tex))
    return re.sub(r"(?<!\\)[{}]|\\", "", tex)


def words(html: str) -> str:
    text = re.sub(r"<[^>]*>", "", re.sub(r"</(p|td|th|li|div|pre)>", " ", html))
    return " ".join(unescape(text).split())


def prose(html: str) -> str:
    "The sentences of `html`: no code, no displayed formula and no matrix."

    def formula(match: re.Match[str]) -> str:
        return " … " if match[1] == "display" or r"\begin" in match[2] else plain_maths(match[2])

    html = re.sub(r"(?s)<(pre|summary)\b.*?</\1>", " ", html)
    return words(re.sub(r'(?s)<span class="math (inline|display)">..(.*?)..</span>', formula, html))


def entries(address: str, title: str, description: str, html: str) -> Iterator[dict[str, str]]:
    "One entry for each section of a page, and for each term of the glossary."

    def entry(anchor: str, section: str, body: str, opening: str = "") -> dict[str, str]:
        code = words(" ".join(re.findall(r"(?s)<pre\b.*?</pre>", body)))
        names = " ".join(dict.fromkeys(re.findall(r"[A-Za-z_-][\w-]+", code)))
        href, text = f"{address}#{anchor}" if anchor else address, f"{opening} {prose(body)}".strip()
        return {"href": href, "title": title, "section": prose(section), "text": text, "code": names}

    html = re.sub(r"(?s)<(style|script)\b.*?</\1>", "", html)
    if address == GLOSSARY:
        terms = re.search(r"(?s)<tbody>.*?</tbody>", html)
        assert terms is not None
        for term, meaning in re.findall(r"(?s)<td\b[^>]*>(.*?)</td>\s*<td\b[^>]*>(.*?)</td>", terms[0]):
            yield entry("terms", term, meaning)
        html = html.replace(terms[0], "")
    first, *rest = re.split(HEADING, html)
    yield entry("", "", first, re.sub(r"\$(.*?)\$", lambda match: plain_maths(match[1]), description).replace("`", ""))
    for anchor, section, body in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        yield entry(anchor, section, body)
