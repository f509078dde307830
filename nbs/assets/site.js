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
