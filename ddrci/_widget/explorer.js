// A pane of the explorer. It shows the HTML that Python sends, and reports what is done to the template's handles.
const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function render({ model, el }) {
  let dragged = null; // The row under the pointer
  let held = null; // Where a handle has been put, until Python has drawn it there
  let toFoot = [0, 0]; // From the handle in use to the foot of its normal, if it had to make way for another
  let unsent = null;
  let awaiting = false; // One message at a time, so that a busy kernel collects no backlog

  const handle = (row) => el.querySelector(`[data-row="${row}"]`);
  const rowOf = (target) => target?.closest?.("[data-row]")?.dataset.row;
  const footOf = (row) => handle(row).dataset.foot.split(" ").map(Number);

  function place() {
    if (held) handle(held.row)?.setAttribute("transform", `translate(${held.x} ${held.y})`);
  }

  function draw() {
    const focused = el.contains(document.activeElement) ? rowOf(document.activeElement) : undefined;
    el.innerHTML = model.get("html");
    place();
    if (focused !== undefined) (handle(focused) ?? handle(focused - 1))?.focus({ preventScroll: true });
  }

  function flush() {
    if (awaiting || !unsent) return;
    model.send(unsent);
    [awaiting, unsent] = [true, null];
  }

  function move(row, x, y) {
    const edge = el.querySelector("svg").viewBox.baseVal.width / 2 - 11;
    const clamp = (value) => Math.max(-edge, Math.min(edge, value));
    held = { row, x: clamp(x), y: clamp(y) };
    unsent = { action: "move", row: Number(row), x: held.x + toFoot[0], y: held.y + toFoot[1] };
    place();
    flush();
  }

  function answered() {
    awaiting = false;
    if (!unsent) held = null;
    flush();
  }

  el.addEventListener("pointerdown", (event) => {
    if (rowOf(event.target) === undefined || event.button !== 0) return;
    [dragged, awaiting] = [rowOf(event.target), false];
    toFoot = footOf(dragged);
    handle(dragged).focus({ preventScroll: true });
    el.setPointerCapture(event.pointerId); // The handle itself is replaced at each redraw
    event.preventDefault();
  });

  el.addEventListener("pointermove", (event) => {
    const plane = dragged !== null && el.querySelector(".plane");
    if (!plane) return;
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(plane.getScreenCTM().inverse());
    move(dragged, x, y);
  });

  el.addEventListener("lostpointercapture", () => (dragged = null));

  el.addEventListener("keydown", (event) => {
    const row = rowOf(event.target);
    if (row === undefined) return;
    if (event.key in STEPS) {
      const { e: x, f: y } = handle(row).transform.baseVal.consolidate().matrix;
      const [dx, dy] = STEPS[event.key].map((step) => step * (event.shiftKey ? 12 : 3));
      toFoot = footOf(row);
      move(row, x + dx, y + dy);
    } else if (event.key === "Delete" || event.key === "Backspace") {
      model.send({ action: "remove", row: Number(row) });
    } else return;
    event.preventDefault();
    event.stopPropagation();
  });

  el.dataset.lmSuppressShortcuts = "true"; // Or JupyterLab takes the arrow keys to change cell
  model.on("change:html", draw);
  model.on("msg:custom", answered);
  draw();
  model.send({ action: "shown" });
  return () => {
    model.off("change:html", draw);
    model.off("msg:custom", answered);
  };
}

export default { render };
