// Shrink a typeset formula until it fits its paragraph, as on a phone, and return the scale.
function fitFormula(formula) {
  const room = formula.parentElement.closest("p, li, div, main").clientWidth;
  const width = () => formula.querySelector("svg")?.getBoundingClientRect().width ?? 0;
  let scale = 1;
  formula.style.fontSize = "";
  while (room && width() > room + 0.5 && scale > 0.3) {
    scale -= 0.03; // In steps, since the browser rounds the size of small fonts
    formula.style.fontSize = `${100 * scale}%`;
  }
  return scale;
}

function fitFormulas() {
  document.querySelectorAll(".math").forEach(fitFormula);
  document.body.classList.add("formulas-fitted");
}

addEventListener("resize", fitFormulas);

// MathJax typesets only what the notebooks mark as maths, and shows a formula's errors instead of hiding them.
window.MathJax = {
  startup: { elements: [".math"], pageReady: () => MathJax.startup.defaultPageReady().then(fitFormulas) },
  tex: { packages: { "[-]": ["noerrors", "noundefined"] } },
  svg: { fontCache: "global", displayAlign: innerWidth < 600 ? "left" : "center" }, // Centring pads a numbered formula
  options: { enableMenu: false },
};

// A page opened as a file may not fetch the search index, but it may load the same index as a script.
if (location.protocol === "file:") {
  const fetchFile = window.fetch;
  window.fetch = (url, ...options) =>
    String(url).endsWith("search.json")
      ? new Promise((resolve, reject) => {
          const src = String(url).replace(/json$/, "js");
          const script = Object.assign(document.createElement("script"), { src, onerror: reject });
          script.onload = () => resolve({ json: () => window.searchIndex });
          document.head.append(script);
        })
      : fetchFile(url, ...options);
}

// Search. A user's pages come before the internals; then a match in a heading before one in the text or the code, and
// the whole phrase before its scattered words. The fuzzy search that smalldocs brings is left to catch misspellings.
if (window.Fuse) {
  const folded = (text) => text.toLowerCase().replace(/[-–\s]+/g, " ");
  const isInternal = (entry) => entry.href.startsWith("internals/");
  const SNIPPET_LEAD = 50; // Characters before the match

  window.Fuse = class extends window.Fuse {
    constructor(entries, options) {
      super(entries, options);
      this.entries = entries;
    }

    search(query, { limit }) {
      const stems = folded(query).trim().split(" ").map((word) => word.replace(/(?<=\w{3})s$/, ""));
      const words = stems.map((stem) => stem.replace(/[^\w]/g, "\\$&"));
      const starting = (pattern) => new RegExp(`(?<![a-z])${pattern}`);
      const [phrase, each] = [starting(words.join("\\w* ")), words.map(starting)];
      const score = (entry) => {
        const [heading, text, code] = [entry.section || entry.title, entry.text, entry.code].map(folded);
        const all = `${folded(entry.title)} ${heading} ${text} ${code}`;
        if (!each.every((word) => word.test(all))) return 0;
        const inHeading = phrase.test(heading) ? 4 + query.length / heading.length : 0;
        return 1 + inHeading + 2 * phrase.test(text) + each.every((word) => word.test(`${heading} ${text}`));
      };
      const excerpt = (entry) => {
        const start = entry.text.lastIndexOf(" ", folded(entry.text).search(phrase) - SNIPPET_LEAD);
        return start > 0 ? { ...entry, text: `…${entry.text.slice(start + 1)}` } : entry;
      };
      const scored = this.entries.map((item) => ({ item, score: score(item) })).filter((hit) => hit.score);
      const hits = scored.length ? scored.sort((a, b) => b.score - a.score) : super.search(query, { limit: 5 * limit });
      hits.sort((a, b) => isInternal(a.item) - isInternal(b.item));
      return hits.slice(0, limit).map(({ item }) => ({ item: excerpt(item) }));
    }
  };
}
