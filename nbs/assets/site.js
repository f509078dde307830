// Shrink a typeset formula until it fits its paragraph, as on a phone, and return the scale.
function fitFormula(formula) {
  formula.style.fontSize = "";
  const svg = formula.querySelector("svg");
  const room = formula.parentElement.closest("p, li, div, main").clientWidth;
  if (!svg || !room) return 1;
  const width = parseFloat(getComputedStyle(svg).minWidth) || svg.getBoundingClientRect().width; // Numbered, or not
  const scale = Math.min(1, (room - 2) / width);
  if (scale < 1) formula.style.fontSize = `${100 * scale}%`;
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
  svg: { fontCache: "global" },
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
