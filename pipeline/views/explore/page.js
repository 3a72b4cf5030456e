"use strict";
const token = new URLSearchParams(location.search).get("token");
const element = (id) => document.getElementById(id);
const options = { displaylogo: false, responsive: true, modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]] };
const UNDETECTED = 2;
let result, image, pixel, view = null;
// An answer that a later question has overtaken is dropped.
const asked = { image: 0, pixel: 0 };

// Plotly reads tags in its labels.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

function numbers(text) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Float32Array(bytes.buffer);
}

function child(parent, tag, text) {
  const node = parent.appendChild(document.createElement(tag));
  node.textContent = text;
  return node;
}

async function ask(path, query = {}) {
  const turn = ++asked[path];
  try {
    const response = await fetch(`${path}?${new URLSearchParams({ ...query, token })}`);
    if (!response.ok) throw new Error(await response.text());
    const answer = await response.json();
    element("fault").textContent = "";
    return turn < asked[path] ? null : answer;
  } catch (error) {
    element("fault").textContent = error instanceof TypeError ? "coldens explore has stopped." : error.message;
    return null;
  }
}

function layer(values, more) {
  const z = [];
  for (let start = 0; start < values.length; start += image.width) z.push(values.subarray(start, start + image.width));
  const [x0, y0] = image.origin;
  return { type: "heatmap", z, x0, y0, dx: image.step, dy: image.step, ...more };
}

function marked(bits, colour) {
  const values = numbers(image.flags).map((flags) => (flags & bits ? 1 : NaN));
  return layer(values, { colorscale: [[0, colour], [1, colour]], zmin: 0, zmax: 1, showscale: false, hoverinfo: "skip" });
}

function drawMap() {
  const isLog = element("stretch").value === "log", scaled = (value) => (!isLog ? value : value > 0 ? Math.log10(value) : NaN);
  const [zmin, zmax] = ["low", "high"].map((id, end) => scaled(parseFloat(element(id).value.trim() || image.range[end])));
  const unit = result.maps.find((map) => map.name === element("name").value).unit;
  const colorbar = { title: { text: plain((isLog ? "log " : "") + unit) }, thickness: 14, exponentformat: "e" };
  const map = { zmin, zmax, zauto: !(zmin < zmax), colorscale: element("colours").value, colorbar };
  const layers = [
    marked(UNDETECTED, "#d0d0d0"),
    layer(numbers(image.values).map(scaled), { ...map, hovertemplate: "(%{x}, %{y}): %{z:.4g}<extra></extra>" }),
    marked(Number(element("overlay").value), "rgba(255, 40, 40, 0.6)"),
  ];
  const [height, width] = result.shape;
  const [xaxis, yaxis] = image.axes.map((axis, index) => ({
    title: { text: plain(axis.title) }, tickvals: axis.at, ticktext: axis.text, ticks: "outside", automargin: true,
    range: view ? view[index].slice() : [-0.5, [width, height][index] - 0.5],
    constrain: "domain", showgrid: false, zeroline: false, showline: true, mirror: true,
  }));
  if (width < 25 * height && height < 25 * width) yaxis.scaleanchor = "x";
  return Plotly.react("map", layers, { xaxis, yaxis, margin: { t: 30, r: 0, b: 45, l: 60 } }, options);
}

function drawCursor() {
  const { xaxis, yaxis } = element("map")._fullLayout, [x, y] = pixel;
  const cursor = element("cursor") || Object.assign(child(element("map"), "div", ""), { id: "cursor" });
  const [width, height] = [xaxis, yaxis].map((axis) => Math.max(Math.abs(axis.l2p(1) - axis.l2p(0)), 8));
  const [left, top] = [xaxis.l2p(x), yaxis.l2p(y)];
  // Not one of Plotly's shapes, which would redraw the whole map at each step.
  cursor.style.cssText = `position: absolute; pointer-events: none; outline: 2px solid #ff2bd1; width: ${width}px;
    height: ${height}px; left: ${xaxis._offset + left - width / 2}px; top: ${yaxis._offset + top - height / 2}px`;
  cursor.hidden = left < 0 || left > xaxis._length || top < 0 || top > yaxis._length;
}

async function loadMap() {
  const [height, width] = result.shape;
  const [[x0, x1], [y0, y1]] = [width, height].map((size, index) =>
    (view ? view[index] : [0, size]).map((edge) => Math.min(Math.max(Math.round(edge), 0), size - 1)));
  const answer = await ask("image", { name: element("name").value, x0, x1, y0, y1 });
  if (answer) {
    image = answer;
    await drawMap();
  }
}

function drawSpectra(panels) {
  const traces = [], layout = { shapes: [], annotations: [], height: 230 * panels.length + 60, hovermode: false };
  Object.assign(layout, { margin: { t: 45, r: 10, b: 40, l: 55 }, legend: { orientation: "h", y: 1.02, yanchor: "bottom" } });
  panels.forEach((panel, index) => {
    const n = index ? index + 1 : "", axes = { xaxis: `x${n}`, yaxis: `y${n}` };
    const x = Float64Array.from(numbers(panel.x), (value) => value + panel.origin), data = numbers(panel.data);
    const add = (name, y, line) => traces.push({ x, y, name: plain(name), legendgroup: name, showlegend: !index, mode: "lines", line, ...axes });
    add("data", data, { color: "#333", width: 1, shape: "hvh" });
    const parts = panel.parts.map(([name, values]) => [name, numbers(values)]);
    if (parts.length) {
      const model = data.map((_, i) => parts.reduce((sum, [, values]) => sum + values[i], 0));
      const residual = data.map((value, i) => value - model[i]);
      const lowest = data.reduce((low, value) => (value < low ? value : low), 0);
      const rms = Math.sqrt(residual.reduce((sum, value) => sum + (value * value || 0), 0) / residual.length);
      add("residual, shifted", residual.map((value) => value + lowest - 4 * rms), { color: "#999", width: 1, shape: "hvh" });
      add("model", model, { color: "#d1342f", width: 1.5 });
      const colours = ["#1f77b4", "#2ca02c", "#9467bd", "#ff7f0e", "#17becf", "#8c564b"];
      if (parts.length > 1) parts.forEach(([name, y], i) => add(name, y, { color: colours[i % colours.length], width: 1.2 }));
    }
    const top = 1 - index / panels.length;
    layout[`xaxis${n}`] = { anchor: `y${n}`, title: { text: panel.axis, standoff: 4 }, zeroline: false, showgrid: false, ticks: "outside" };
    layout[`yaxis${n}`] = { anchor: `x${n}`, title: { text: "T (K)" }, domain: [top - 0.74 / panels.length, top], showgrid: false };
    layout.annotations.push({ text: plain(panel.label), xref: `x${n} domain`, yref: `y${n} domain`, x: 0, y: 1, showarrow: false });
    // One path, since each shape of its own takes a millisecond.
    const path = panel.shaded.map(([low, high]) => `M${low},0V1H${high}V0Z`).join("");
    if (path) layout.shapes.push({ type: "path", path, xref: `x${n}`, yref: `y${n} domain`, fillcolor: "#dcebf7", line: { width: 0 }, layer: "below" });
  });
  element("spectra").hidden = !panels.length;
  return panels.length && Plotly.react("spectra", traces, layout, options);
}

async function select(x, y) {
  const [height, width] = result.shape;
  pixel = [Math.min(Math.max(Math.round(x), 0), width - 1), Math.min(Math.max(Math.round(y), 0), height - 1)];
  drawCursor();
  const answer = await ask("pixel", { x: pixel[0], y: pixel[1] });
  if (!answer) return;
  for (const id of ["flags", "values"]) element(id).replaceChildren();
  for (const text of answer.flags) child(element("flags"), "li", text);
  for (const [label, text] of answer.values) {
    const row = child(element("values"), "div", "");
    child(row, "b", label);
    row.append(text.replace("+-", "\u00b1").replace(" s-1", "/s").replace("cm-2", "cm\u207b\u00b2"));
  }
  await drawSpectra(answer.panels);
  element("place").textContent = `Pixel (${answer.pixel.join(", ")})  ${answer.place}`;
}

async function start() {
  result = await ask("result");
  document.title = element("title").textContent = result.title;
  for (const map of result.maps) child(element("name"), "option", `${map.name}: ${map.label}`).value = map.name;
  const marks = [[result.doubts, "flags that put N in doubt"], [0, "nothing"], ...result.flags.map((flag) => [flag.bit, `${flag.bit}: ${flag.meaning}`])];
  for (const [bits, text] of marks) child(element("overlay"), "option", text).value = bits;
  element("map").style.position = "relative";
  pixel = result.pixel;
  await loadMap();
  element("name").onchange = () => {
    element("low").value = element("high").value = "";
    loadMap();
  };
  for (const id of ["overlay", "colours", "low", "high", "stretch"]) element(id).onchange = drawMap;
  // Plotly's own click reports the pixel of its last hover, which lags a quick hand.
  element("map").addEventListener("pointerdown", (down) => {
    if (!down.target.matches(".nsewdrag") || down.button) return;
    const area = down.target.getBoundingClientRect(), { xaxis, yaxis } = element("map")._fullLayout;
    document.activeElement.blur();
    document.addEventListener("pointerup", (up) => {
      if (Math.hypot(up.clientX - down.clientX, up.clientY - down.clientY) < 5)
        select(xaxis.p2l(down.clientX - area.left), yaxis.p2l(down.clientY - area.top));
    }, { once: true, capture: true });
  }, true);
  element("map").on("plotly_afterplot", drawCursor);
  element("map").on("plotly_relayout", (change) => {
    if (!Object.keys(change).some((key) => key.includes("range"))) return;
    const { xaxis, yaxis } = element("map").layout;
    view = Object.keys(change).some((key) => key.endsWith("]")) ? [xaxis.range.slice(), yaxis.range.slice()] : null;
    loadMap();
  });
  document.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] }[event.key];
    if (!step || event.target.matches("input, select")) return;
    event.preventDefault();
    select(pixel[0] + step[0], pixel[1] + step[1]);
  };
  await select(...pixel);
}

start();
