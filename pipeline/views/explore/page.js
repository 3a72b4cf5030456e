// The explorer's page: a map on the left, and the selected pixel's values and spectra on the right.
// The server's answers are described in answers.py.
"use strict";

const TOKEN = new URLSearchParams(location.search).get("token");
const PLOT_OPTIONS = {
  displaylogo: false,
  responsive: true,
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};
const UNDETECTED = 2; // the flag's bit
const COMPONENT_COLOURS = ["#1f77b4", "#2ca02c", "#9467bd", "#ff7f0e", "#17becf", "#8c564b"];
const ARROW_STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
// A map that is more elongated than this is stretched to fill its panel.
const LARGEST_ASPECT = 25;
// In screen pixels. A pointer that moves further is dragging, not clicking.
const LARGEST_CLICK_MOVE = 5;
const SMALLEST_CURSOR = 8;

let result; // the answer to "result"
let image; // the latest answer to "image"
let pixel; // the selected [x, y]
let zoom = null; // the ranges of x and y that are shown, or null for the whole map
const latestRequest = { result: 0, image: 0, pixel: 0 };

function element(id) {
  return document.getElementById(id);
}

function addChild(parent, tag, text) {
  const node = parent.appendChild(document.createElement(tag));
  node.textContent = text;
  return node;
}

// Plotly reads tags in its labels.
function escapeTags(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");
}

function decodeFloats(base64) {
  const characters = atob(base64);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Float32Array(bytes.buffer);
}

function nearestIndex(coordinate, size) {
  return Math.min(Math.max(Math.round(coordinate), 0), size - 1);
}

// Return the server's answer, or null if the request failed or a later one has overtaken it.
async function ask(path, query = {}) {
  const request = ++latestRequest[path];
  try {
    const response = await fetch(`${path}?${new URLSearchParams({ ...query, token: TOKEN })}`);
    if (!response.ok) throw new Error(await response.text());
    const answer = await response.json();
    element("fault").textContent = "";
    return request < latestRequest[path] ? null : answer;
  } catch (error) {
    element("fault").textContent = error instanceof TypeError ? "coldens explore has stopped." : error.message;
    return null;
  }
}

function heatmap(values, options) {
  const rows = [];
  for (let start = 0; start < values.length; start += image.width) {
    rows.push(values.subarray(start, start + image.width));
  }
  const [x0, y0] = image.origin;
  return { type: "heatmap", z: rows, x0, y0, dx: image.step, dy: image.step, ...options };
}

// Return a layer that colours the pixels with any of these flags.
function flagLayer(bits, colour) {
  const values = decodeFloats(image.flags).map((flags) => (flags & bits ? 1 : NaN));
  const colorscale = [[0, colour], [1, colour]];
  return heatmap(values, { colorscale, zmin: 0, zmax: 1, showscale: false, hoverinfo: "skip" });
}

function valueLayer() {
  const isLog = element("stretch").value === "log";
  function stretch(value) {
    if (!isLog) return value;
    return value > 0 ? Math.log10(value) : NaN;
  }
  const zmin = stretch(parseFloat(element("low").value.trim() || image.range[0]));
  const zmax = stretch(parseFloat(element("high").value.trim() || image.range[1]));
  const { unit } = result.maps.find((map) => map.name === element("name").value);
  return heatmap(decodeFloats(image.values).map(stretch), {
    zmin,
    zmax,
    zauto: !(zmin < zmax),
    colorscale: element("colours").value,
    colorbar: { title: { text: escapeTags(isLog ? `log ${unit}` : unit) }, thickness: 14, exponentformat: "e" },
    hovertemplate: "(%{x}, %{y}): %{z:.4g}<extra></extra>",
  });
}

// `index` is 0 for x and 1 for y, and `size` is the map's number of pixels along it.
function mapAxis(index, size) {
  const axis = image.axes[index];
  return {
    title: { text: escapeTags(axis.title) },
    tickvals: axis.at,
    ticktext: axis.text,
    ticks: "outside",
    automargin: true,
    range: zoom ? zoom[index].slice() : [-0.5, size - 0.5],
    constrain: "domain",
    showgrid: false,
    zeroline: false,
    showline: true,
    mirror: true,
  };
}

function drawMap() {
  const layers = [
    flagLayer(UNDETECTED, "#d0d0d0"),
    valueLayer(),
    flagLayer(Number(element("overlay").value), "rgba(255, 40, 40, 0.6)"),
  ];
  const [height, width] = result.shape;
  const xaxis = mapAxis(0, width);
  const yaxis = mapAxis(1, height);
  if (width < LARGEST_ASPECT * height && height < LARGEST_ASPECT * width) yaxis.scaleanchor = "x";
  return Plotly.react("map", layers, { xaxis, yaxis, margin: { t: 30, r: 0, b: 45, l: 60 } }, PLOT_OPTIONS);
}

// The cursor is not one of Plotly's shapes, which would redraw the whole map at each step.
function drawCursor() {
  const { xaxis, yaxis } = element("map")._fullLayout;
  const cursor = element("cursor") || addChild(element("map"), "div", "");
  const width = Math.max(Math.abs(xaxis.l2p(1) - xaxis.l2p(0)), SMALLEST_CURSOR);
  const height = Math.max(Math.abs(yaxis.l2p(1) - yaxis.l2p(0)), SMALLEST_CURSOR);
  const left = xaxis.l2p(pixel[0]);
  const top = yaxis.l2p(pixel[1]);
  cursor.id = "cursor";
  cursor.style.cssText = `position: absolute; pointer-events: none; outline: 2px solid #ff2bd1; width: ${width}px;
    height: ${height}px; left: ${xaxis._offset + left - width / 2}px; top: ${yaxis._offset + top - height / 2}px`;
  cursor.hidden = left < 0 || left > xaxis._length || top < 0 || top > yaxis._length;
}

async function loadMap() {
  const [height, width] = result.shape;
  const [xRange, yRange] = zoom || [[0, width], [0, height]];
  const [x0, x1] = xRange.map((edge) => nearestIndex(edge, width));
  const [y0, y1] = yRange.map((edge) => nearestIndex(edge, height));
  const answer = await ask("image", { name: element("name").value, x0, x1, y0, y1 });
  if (answer) {
    image = answer;
    await drawMap();
  }
}

// Return the residual, moved down so that it clears the data.
function shiftedResidual(data, model) {
  const residual = data.map((value, i) => value - model[i]);
  const lowest = data.reduce((low, value) => (value < low ? value : low), 0);
  const sumOfSquares = residual.reduce((sum, value) => sum + (value * value || 0), 0);
  const rms = Math.sqrt(sumOfSquares / residual.length);
  return residual.map((value) => value + lowest - 4 * rms);
}

// Return the curves of one spectrum: the data, and any model with its residual and its parts.
function spectrumCurves(panel) {
  const data = decodeFloats(panel.data);
  const curves = [{ name: "data", y: data, line: { color: "#333", width: 1, shape: "hvh" } }];
  const parts = panel.parts.map(([name, values]) => ({ name, y: decodeFloats(values) }));
  if (parts.length > 0) {
    const model = data.map((_, i) => parts.reduce((sum, part) => sum + part.y[i], 0));
    const residual = shiftedResidual(data, model);
    curves.push({ name: "residual, shifted", y: residual, line: { color: "#999", width: 1, shape: "hvh" } });
    curves.push({ name: "model", y: model, line: { color: "#d1342f", width: 1.5 } });
  }
  if (parts.length > 1) {
    parts.forEach((part, i) => {
      curves.push({ ...part, line: { color: COMPONENT_COLOURS[i % COMPONENT_COLOURS.length], width: 1.2 } });
    });
  }
  return curves;
}

// Add the spectrum of this index, out of `count`, to Plotly's traces and layout.
function addSpectrum(traces, layout, panel, index, count) {
  // Plotly names its axes x, x2, x3, ...
  const number = index > 0 ? index + 1 : "";
  const xaxis = `x${number}`;
  const yaxis = `y${number}`;
  const x = Float64Array.from(decodeFloats(panel.x), (offset) => offset + panel.origin);
  for (const { name, y, line } of spectrumCurves(panel)) {
    const legend = { name: escapeTags(name), legendgroup: name, showlegend: index === 0 };
    traces.push({ x, y, mode: "lines", line, xaxis, yaxis, ...legend });
  }

  const top = 1 - index / count;
  layout[`xaxis${number}`] = {
    anchor: yaxis,
    title: { text: panel.axis, standoff: 4 },
    zeroline: false,
    showgrid: false,
    ticks: "outside",
  };
  layout[`yaxis${number}`] = {
    anchor: xaxis,
    title: { text: "T (K)" },
    domain: [top - 0.74 / count, top],
    showgrid: false,
  };
  const yref = `${yaxis} domain`;
  layout.annotations.push({ text: escapeTags(panel.label), xref: `${xaxis} domain`, yref, x: 0, y: 1, showarrow: false });

  // All shaded spans are one path, since each shape of its own takes a millisecond.
  const path = panel.shaded.map(([low, high]) => `M${low},0V1H${high}V0Z`).join("");
  if (path) {
    const style = { fillcolor: "#dcebf7", line: { width: 0 }, layer: "below" };
    layout.shapes.push({ type: "path", path, xref: xaxis, yref, ...style });
  }
}

async function drawSpectra(panels) {
  element("spectra").hidden = panels.length === 0;
  if (panels.length === 0) return;
  const traces = [];
  const layout = {
    shapes: [],
    annotations: [],
    height: 230 * panels.length + 60,
    hovermode: false,
    margin: { t: 45, r: 10, b: 40, l: 55 },
    legend: { orientation: "h", y: 1.02, yanchor: "bottom" },
  };
  panels.forEach((panel, index) => addSpectrum(traces, layout, panel, index, panels.length));
  await Plotly.react("spectra", traces, layout, PLOT_OPTIONS);
}

function listValues(answer) {
  element("flags").replaceChildren();
  for (const text of answer.flags) addChild(element("flags"), "li", text);
  element("values").replaceChildren();
  for (const [label, text] of answer.values) {
    const row = addChild(element("values"), "div", "");
    addChild(row, "b", label);
    row.append(text.replace("+-", "\u00b1").replace(" s-1", "/s").replace("cm-2", "cm\u207b\u00b2"));
  }
}

async function select(x, y) {
  const [height, width] = result.shape;
  pixel = [nearestIndex(x, width), nearestIndex(y, height)];
  drawCursor();
  const answer = await ask("pixel", { x: pixel[0], y: pixel[1] });
  if (!answer) return;
  listValues(answer);
  await drawSpectra(answer.panels);
  element("place").textContent = `Pixel (${answer.pixel.join(", ")})  ${answer.place}`;
}

function addOption(menu, value, text) {
  addChild(element(menu), "option", text).value = value;
}

function fillMenus() {
  for (const map of result.maps) addOption("name", map.name, `${map.name}: ${map.label}`);
  addOption("overlay", result.doubts, "flags that put N in doubt");
  addOption("overlay", 0, "nothing");
  for (const flag of result.flags) addOption("overlay", flag.bit, `${flag.bit}: ${flag.meaning}`);
}

function onMapChosen() {
  element("low").value = "";
  element("high").value = "";
  loadMap();
}

// Plotly's own click reports the pixel of its last hover, which lags a quick hand.
function onPointerDown(down) {
  if (!down.target.matches(".nsewdrag") || down.button !== 0) return;
  const area = down.target.getBoundingClientRect();
  const { xaxis, yaxis } = element("map")._fullLayout;
  // The arrow keys then move the cursor, and not a menu.
  document.activeElement.blur();
  function onPointerUp(up) {
    if (Math.hypot(up.clientX - down.clientX, up.clientY - down.clientY) < LARGEST_CLICK_MOVE) {
      select(xaxis.p2l(down.clientX - area.left), yaxis.p2l(down.clientY - area.top));
    }
  }
  document.addEventListener("pointerup", onPointerUp, { once: true, capture: true });
}

function onRelayout(change) {
  const keys = Object.keys(change);
  if (!keys.some((key) => key.includes("range"))) return;
  // A zoom or a pan sets keys such as "xaxis.range[0]", and a reset does not.
  const isZoomed = keys.some((key) => key.endsWith("]"));
  const { xaxis, yaxis } = element("map").layout;
  zoom = isZoomed ? [xaxis.range.slice(), yaxis.range.slice()] : null;
  loadMap();
}

function onKeyDown(event) {
  const step = ARROW_STEPS[event.key];
  if (!step || event.target.matches("input, select")) return;
  event.preventDefault();
  select(pixel[0] + step[0], pixel[1] + step[1]);
}

async function start() {
  result = await ask("result");
  document.title = result.title;
  element("title").textContent = result.title;
  fillMenus();
  element("map").style.position = "relative";
  pixel = result.pixel;
  await loadMap();

  element("name").onchange = onMapChosen;
  for (const id of ["overlay", "colours", "low", "high", "stretch"]) element(id).onchange = drawMap;
  element("map").addEventListener("pointerdown", onPointerDown, true);
  element("map").on("plotly_afterplot", drawCursor);
  element("map").on("plotly_relayout", onRelayout);
  document.onkeydown = onKeyDown;
  await select(...pixel);
}

start();
