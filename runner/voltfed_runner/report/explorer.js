// The map, the voltage profile and the chosen bus, which all follow one slider.

const COLD_TO_HOT = ["#12275e", "#2f7fd0", "#b9c2c4", "#e8892b", "#7d0f14"];
const LIGHT_TO_HEAVY = ["#c5ced1", "#5fae8b", "#e3b52b", "#d6452b", "#5e0b2b"];
const CHEAP_TO_DEAR = ["#a9d8c0", "#41b6c4", "#2c7fb8", "#5b3a9c", "#8a0f55"];
const SHADES = 24, DENSE = 600, MOST_MATCHES = 12, MOST_DEVICES = 3;
const TOLERANCE_PU = 1e-4, OVERLOAD = 1.001;
const KINDS = ["nodes", "devices", "branches", "prices", "positions"];

// The colour at `value`, of `colours` that lie at the rising `stops`.
function blend({ stops, colours }, value) {
  const k = Math.min(stops.findLastIndex((stop) => stop <= value), stops.length - 2);
  const share = (value - stops[k]) / (stops[k + 1] - stops[k]);
  const channel = (colour, at) => parseInt(colour.slice(at, at + 2), 16);
  const mixed = [1, 3, 5].map((at) => channel(colours[k], at) * (1 - share) + channel(colours[k + 1], at) * share);
  return `rgb(${mixed.map(Math.round)})`;
}

// Lines, each a list of points, as one shape. As a trace, Plotly would draw each of them apart.
function strokes(lines, color, width, more) {
  const path = lines.map((points) => "M" + points.join("L")).join("");
  return { type: "path", path, layer: "between", line: { color, width }, ...more };
}

// An unseen line through points takes their hovers, and is far quicker than a marker on each.
const hovers = (x, y, buses) => ({
  x, y, customdata: buses, mode: "lines", line: { width: 0 }, opacity: 0, hoverinfo: "none", showlegend: false,
});

function extent(frames) {
  let low = Infinity, high = -Infinity;
  for (const values of frames) {
    for (const value of values) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return low <= high ? [low, high] : [1, 1];
}

class Explorer {
  constructor(data, layers) {
    Object.assign(this, { data, layers, frame: data.frames.first, bus: null, zooms: 1, view: null });
    this.buses = range(data.buses.name.length);
    this.dense = this.buses.length > DENSE;
    this.atBus = this.buses.map(() => Object.fromEntries(KINDS.map((kind) => [kind, []])));
    for (const kind of KINDS) data[kind].bus.forEach((bus, k) => this.atBus[bus][kind].push(k));
    this.volts = extent([...layers.v_pu, ...data.frames.limits_pu.filter(([low]) => low !== null)]);
  }

  async show() {
    const { frames, geographic } = this.data, { loading, price_kw: prices } = this.layers;
    const ofSeries = frames.key === "step", when = (layer, words) => (layer.length === 1 && ofSeries ? words : "");
    const choices = { voltage: "voltage", region: "region" };
    if (loading) choices.loading = "loading" + when(loading, ", the highest of the run");
    if (prices) choices.price = "nodal price" + when(prices, ", at the last step");
    byId("colour").append(...Object.entries(choices).map(([value, text]) => make("option", { value }, text)));
    byId("colour").onchange = () => this.drawMap();
    Object.assign(byId("slider"), { max: frames.labels.length - 1, value: this.frame });
    byId("slider").oninput = (event) => ((this.frame = +event.target.value), this.update());
    byId("search").oninput = () => this.search();
    byId("search").onkeydown = (event) => event.key === "Enter" && byId("matches").querySelector("button")?.click();
    byId("map-about").textContent = [
      geographic ? "" : "A schematic, as the model has too few coordinates.",
      "The square is the source. A line has the colour of the worst phase at its far bus. A dot marks a bus",
      "beyond its limit, and a cross a dead one. Scroll to zoom, drag to move, and click a bus for its series.",
      frames.about,
    ].join(" ");
    byId("explorer").hidden = false;
    const worst = this.colouring("voltage").distance;
    this.bus = this.buses.reduce((a, b) => (worst(b) > (worst(a) || 0) ? b : a));
    await this.update();
    for (const plot of [byId("map"), byId("profile")]) {
      plot.on("plotly_hover", ({ points, event }) => this.hover(points[0].customdata, event));
      plot.on("plotly_unhover", () => (byId("tip").hidden = true));
      plot.on("plotly_click", ({ points }) => ((this.bus = points[0].customdata), this.update()));
    }
  }

  update() {
    byId("moment").textContent = this.data.frames.labels[this.frame];
    return Promise.all([this.drawMap(), this.drawProfile(), this.drawChosen()]);
  }

  now(layer) {
    const frames = this.layers[layer];
    return frames?.[Math.min(this.frame, frames.length - 1)] ?? [];
  }

  get limits() {
    const [low, high] = this.data.frames.limits_pu[this.frame];
    return [low ?? 0.95, high ?? 1.05];
  }

  // A bus's value is the one of its own that is furthest from `calm`.
  colouring(by) {
    const [low, high] = this.limits, middle = (low + high) / 2;
    const reach = Math.max(middle - this.volts[0], this.volts[1] - middle, 0.6 * (high - low));
    const scale = {
      voltage: () => ({
        title: "pu", layer: "v_pu", kind: "nodes", calm: middle, colours: COLD_TO_HOT,
        stops: [middle - reach, low, middle, high, middle + reach],
        isBeyond: (value) => value < low - TOLERANCE_PU || value > high + TOLERANCE_PU,
      }),
      loading: () => ({
        title: "of the rating", layer: "loading", kind: "branches", calm: 0, colours: LIGHT_TO_HEAVY,
        stops: [0, 0.5, 0.85, 1, 1.5], format: ".0%", isBeyond: (value) => value > OVERLOAD,
      }),
      price: () => {
        const [least, most] = extent([this.now("price_kw")]), span = Math.max(most - least, 1e-6);
        const stops = range(5).map((k) => least + (k * span) / 4);
        return { title: "a kW", layer: "price_kw", kind: "prices", calm: 0, colours: CHEAP_TO_DEAR, stops };
      },
    }[by]();
    const values = this.now(scale.layer), off = (value) => Math.abs(value - scale.calm);
    const further = (a, k) => (Number.isNaN(a) || off(values[k]) > off(a) ? values[k] : a);
    const atBus = this.atBus.map((own) => own[scale.kind].reduce(further, NaN));
    return { ...scale, value: (bus) => atBus[bus], distance: (bus) => off(atBus[bus]) };
  }

  // The lines that feed `buses`.
  lines(buses, color, more) {
    const { x, y, parent } = this.data.buses;
    const line = (bus, from) => [[x[from], y[from]], [x[from], y[this.data.geographic ? from : bus]], [x[bus], y[bus]]];
    return strokes(buses.map((bus) => line(bus, Math.max(parent[bus], 0))), color, this.dense ? 1.6 : 3, more);
  }

  dots(buses, marker, more) {
    const { x, y } = this.data.buses, at = { x: buses.map((bus) => x[bus]), y: buses.map((bus) => y[bus]) };
    return { ...at, mode: "markers", marker, hoverinfo: "skip", showlegend: false, ...more };
  }

  regions() {
    const { area, name } = this.data.buses, areas = [...new Set(area)];
    const shapes = areas.map((own, k) => {
      const buses = this.buses.filter((bus) => area[bus] === own);
      const legend = { name: `${own}: ${plain(name[buses[0]])}`, showlegend: areas.length <= COLOURS.length + 1 };
      return this.lines(buses, k ? COLOURS[(k - 1) % COLOURS.length] : GREY, legend);
    });
    return { shapes, traces: [] };
  }

  // A shape for each shade, with those furthest from calm on top, and a trace for the colour bar.
  shaded(scale) {
    const { stops, colours } = scale, low = stops[0], span = stops.at(-1) - low;
    const shades = range(SHADES + 1).map((k) => ({ value: low + (k * span) / SHADES, buses: [] })), unknown = [];
    for (const bus of this.buses) {
      const shade = Math.round(Math.min(Math.max((scale.value(bus) - low) / span, 0), 1) * SHADES);
      (shades[shade]?.buses ?? unknown).push(bus);
    }
    shades.sort((a, b) => Math.abs(a.value - scale.calm) - Math.abs(b.value - scale.calm));
    const beyond = this.buses.filter((bus) => scale.isBeyond?.(scale.value(bus))).concat(0);
    const marker = {
      color: beyond.map(scale.value), size: this.dense ? 5 : 9, cmin: low, cmax: low + span, showscale: true,
      colorscale: stops.map((stop, k) => [k === stops.length - 1 ? 1 : (stop - low) / span, colours[k]]),
      colorbar: { title: { text: scale.title }, thickness: 12, len: 0.7, outlinewidth: 0, tickformat: scale.format },
    };
    const lines = shades.map(({ value, buses }) => this.lines(buses, blend(scale, value)));
    const shapes = [this.lines(unknown, "#d5d9de"), ...lines].filter(({ path }) => path);
    return { shapes, traces: [this.dots(beyond, marker)] };
  }

  drawMap() {
    const by = byId("colour").value, volts = this.now("v_pu");
    const dead = this.buses.filter((bus) => this.atBus[bus].nodes.some((node) => Number.isNaN(volts[node])));
    const { shapes, traces } = by === "region" ? this.regions() : this.shaded(this.colouring(by));
    traces.push(
      this.dots(dead, { symbol: "x", color: INK, size: this.dense ? 5 : 9 }),
      this.dots([0], { symbol: "square", color: INK, size: 11 }),
      this.dots([this.bus], { symbol: "circle-open", color: INK, size: 18, line: { width: 2 } }),
      hovers(this.data.buses.x, this.data.buses.y, this.buses),
    );
    const axis = (key) => ({ visible: false, uirevision: this.zooms, ...(this.view && { range: [...this.view[key]] }) });
    const equal = this.data.geographic && { scaleanchor: "x" };
    const layout = { xaxis: axis("x"), yaxis: { ...axis("y"), ...equal }, dragmode: "pan", hovermode: "closest" };
    const config = { scrollZoom: true, displayModeBar: true, doubleClick: "autosize" };
    config.modeBarButtons = [["zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
    return draw(byId("map"), traces, { ...layout, shapes, margin: { l: 10, r: 100, t: 28, b: 10 } }, config);
  }

  drawProfile() {
    const { nodes, buses, distanceTitle } = this.data, volts = this.now("v_pu"), x = nodes.bus.map((bus) => buses.distance[bus]);
    const point = (node) => [x[node], volts[node].toFixed(5)];
    const fed = range(x.length).filter((node) => volts[node] + volts[nodes.upstream[node]] > 0);
    const traces = [hovers(x, volts, nodes.bus)];
    const shapes = this.limits.map((y) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: STYLES.limit }));
    [...new Set(nodes.phase)].sort().forEach((phase, k) => {
      const isOwn = (node) => nodes.phase[node] === phase, color = COLOURS[k % COLOURS.length];
      const lines = fed.filter(isOwn).map((node) => [point(nodes.upstream[node]), point(node)]);
      const dotted = range(x.length).filter(isOwn).slice(0, this.dense ? 1 : Infinity), legend = { legendgroup: phase };
      shapes.push(strokes(lines, color, 1, legend));
      traces.push({
        x: dotted.map((node) => x[node]), y: dotted.map((node) => volts[node]), ...legend,
        name: `phase ${plain(phase)}`, mode: "markers", marker: { color, size: 5 }, hoverinfo: "skip",
      });
    });
    const yaxis = { title: { text: "Voltage, pu" }, range: [this.volts[0] - 0.005, this.volts[1] + 0.005] };
    const xaxis = { title: { text: distanceTitle }, zeroline: false };
    return draw(byId("profile"), traces, { xaxis, yaxis, shapes, hovermode: "closest" });
  }

  drawChosen() {
    const { frames, nodes, devices } = this.data, own = this.atBus[this.bus], [title, ...facts] = this.facts(this.bus);
    byId("name").textContent = title;
    byId("facts").textContent = facts.join("\n");
    const series = (layer, k, name) => ({ name, y: this.layers[layer].map((values) => values[k]) });
    const limits = [0, 1].map((side) => ({ name: "limits", style: "limit", y: frames.limits_pu.map((pair) => pair[side]) }));
    const voltages = own.nodes.map((k) => series("v_pu", k, nodes.name[k]));
    const powers = (this.layers.p_kw?.length > 1 ? own.devices.slice(0, MOST_DEVICES) : []).flatMap((k) => [
      series("p_kw", k, `${devices.name[k]}, kW`),
      series("q_kvar", k, `${devices.name[k]}, kvar`),
    ]);
    const x = frames.x[this.frame], cursor = { type: "line", yref: "paper", y0: 0, y1: 1, x0: x, x1: x, line: STYLES.faint };
    const plots = [["node-series", "Voltage, pu", voltages, limits], ["device-series", "Injected", powers, []]];
    return Promise.all(plots.map(([id, yTitle, lines, more]) => {
      byId(id).hidden = !(frames.key && lines.length);
      const chart = { x: frames.x, xTitle: frames.x_title, yTitle, lines: [...lines, ...more] };
      return byId(id).hidden || drawLines(byId(id), chart, { shapes: [cursor], uirevision: this.bus + 1 });
    }));
  }

  // A title, and then a line for each thing at the bus.
  facts(bus) {
    const { buses, nodes, devices, branches, positions } = this.data, own = this.atBus[bus], volts = this.now("v_pu");
    const isDead = own.nodes.length > 0 && own.nodes.every((k) => Number.isNaN(volts[k]));
    const once = (layer, words) => (this.layers[layer]?.length === 1 && this.data.frames.x.length > 1 ? words : "");
    const power = (k) => `${figure(this.now("p_kw")[k])} kW, ${figure(this.now("q_kvar")[k])} kvar${once("p_kw", " at the end")}`;
    const highest = this.data.frames.key === "step" ? " at most" : " at the end";
    const loading = (k) => `${(100 * this.now("loading")[k]).toFixed(0)}% of its rating${once("loading", highest)}`;
    return [
      `Bus ${buses.name[bus]}, in ${buses.area[bus]}`,
      ...own.nodes.map((k) => `${nodes.name[k]}: ${Number.isNaN(volts[k]) ? "dead" : volts[k].toFixed(4) + " pu"}`),
      ...own.devices.map((k) => `${devices.name[k]}: ${isDead ? "dead" : power(k)}`),
      ...own.branches.filter((k) => this.now("loading")[k] >= 0).map((k) => `${branches.name[k]}: ${loading(k)}`),
      ...own.positions.map((k) => positions.name[k]).filter((name) => name.startsWith("capacitor.")),
    ];
  }

  hover(bus, event) {
    const tip = Object.assign(byId("tip"), { hidden: false, textContent: this.facts(bus).slice(0, 16).join("\n") });
    tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 20)}px`;
    tip.style.top = `${Math.min(event.clientY + 14, innerHeight - tip.offsetHeight - 4)}px`;
  }

  // A whole name comes first, with or without its class, and then the shorter names.
  search() {
    const word = byId("search").value.trim().toLowerCase(), found = new Map();
    for (const kind of word ? ["buses", ...KINDS] : []) {
      const { name, bus } = this.data[kind];
      name.forEach((own, k) => own.toLowerCase().includes(word) && found.set(own, bus ? bus[k] : k));
    }
    const rank = (name) => (name === word ? 0 : name.endsWith(`.${word}`) ? 1 : 2 + name.length);
    const names = [...found.keys()].sort((a, b) => rank(a) - rank(b)).slice(0, MOST_MATCHES);
    const buttons = names.map((name) => make("button", { onclick: () => this.choose(found.get(name), name) }, name));
    byId("matches").replaceChildren(...(word && !names.length ? [make("p", {}, "Nothing matches.")] : buttons));
  }

  // On a large feeder, the map also closes in on the bus.
  choose(bus, name) {
    const { x, y } = this.data.buses, share = this.dense ? 0.06 : 0.35;
    const around = (values) => {
      const [low, high] = extent([values]), half = share * (high - low) || 1;
      return [values[bus] - half, values[bus] + half];
    };
    Object.assign(this, { bus, zooms: this.zooms + 1, view: { x: around(x), y: around(y) } });
    byId("search").value = name;
    byId("matches").replaceChildren();
    byId("map").scrollIntoView({ block: "nearest" });
    return this.update();
  }
}
