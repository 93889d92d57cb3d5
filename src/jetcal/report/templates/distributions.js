"use strict";
const data = JSON.parse(document.getElementById("shapes").textContent);
const region = document.getElementById("region");
const estimator = document.getElementById("estimator");
const log = document.getElementById("log");

function add(parent, tag, text) {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text ?? "";
  return child;
}

function addShape(parent, tag, attributes) {
  const child = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  return child;
}

function drawn(height) {
  const share = log.checked ? Math.log(Math.max(height, 1)) / Math.log(data.top) : height / data.top;
  return -99 * Math.min(share, 1.1);
}

function drawPanel(parent, [bin, status, closure, [low, high, centre], heights, model]) {
  const figure = add(parent, "figure");
  figure.className = status === "ok" ? "" : "flagged";
  const caption = add(figure, "figcaption");
  add(caption, "div", `truth ${bin} GeV`);
  add(caption, "div", status === "ok" ? `closure ${closure}` : status);
  const svg = addShape(figure, "svg", { viewBox: "0 -112 200 114" });
  const bars = heights.map((height) => `V${drawn(height)}h${200 / heights.length}`).join("");
  addShape(svg, "path", { d: `M0 0${bars}V0Z`, fill: "#ccc" });
  if (centre) {
    addShape(svg, "path", { d: `M${(200 * (centre - low)) / (high - low)} 0V-99`, stroke: "#666" });
  }
  if (model.some(Boolean)) {
    const line = model.map((height, k) => `${(200 * (k + 0.5)) / model.length} ${drawn(height)}`);
    addShape(svg, "path", { d: `M${line.join("L")}`, fill: "none", stroke: "#0072b2", "stroke-width": 2 });
  }
  const ends = add(figure, "div");
  ends.className = "ends";
  for (const end of [low, high]) add(ends, "span", end.toPrecision(3));
}

function draw() {
  const parent = document.getElementById("panels");
  const panels = data.panels[estimator.value][region.selectedIndex];
  parent.textContent = panels.length ? "" : "No jets in this region.";
  for (const panel of panels) drawPanel(parent, panel);
}

for (const label of data.regions) add(region, "option", label);
for (const name of Object.keys(data.panels)) add(estimator, "option", name);
region.selectedIndex = data.first;
region.onchange = estimator.onchange = log.onchange = draw;
draw();
