// The sliders and buttons that controls.py describes. Their labels are only ever set as text.
"use strict";

const panel = document.getElementById("controls");
let posted = Promise.resolve();

// One after another, so that the last position of a slider is the last to arrive.
function post(index, stop) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: `[${index}, ${stop}]` };
  posted = posted.then(() => fetch("controls", request)).catch(() => {});
}

function addControl({ stops }, index) {
  const row = panel.appendChild(document.createElement(stops ? "label" : "button"));
  row.append(document.createTextNode(""));
  if (stops) {
    const input = Object.assign(document.createElement("input"), { type: "range", min: 0, max: stops - 1 });
    input.oninput = () => post(index, input.value);
    row.append(input);
  } else {
    row.onclick = () => post(index, 0);
  }
}

function showControls(controls) {
  if (!panel.children.length) controls.forEach(addControl);
  controls.forEach(({ text, stop }, index) => {
    const [label, input] = panel.children[index].childNodes;
    if (label.data !== text) label.data = text;
    // Frames lag behind a hand, and would pull the slider back.
    if (input && !input.matches(":focus, :active")) input.value = stop;
  });
}
