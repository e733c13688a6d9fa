// Line charts, as charts.py describes them.

const STYLES = {
  limit: { color: RED, dash: "dash", width: 1 },
  plan: { dash: "dash" },
  faint: { color: GREY, width: 1 },
};
const FEW_POINTS = 40;

// A line with one value fewer than `x` holds each value from one x to the next.
function drawLines(element, { x, xTitle, yTitle, lines }, layout) {
  const traces = lines.map(({ name, y, style }, k) => {
    const holds = y.length < x.length;
    return {
      x,
      y: holds ? [...y, y.at(-1)] : y,
      name: plain(name),
      mode: holds || style || x.length > FEW_POINTS ? "lines" : "lines+markers",
      line: { width: 2, shape: holds ? "hv" : "linear", ...STYLES[style] },
      legendgroup: name,
      showlegend: lines.findIndex((line) => line.name === name) === k,
      hoverlabel: { namelength: -1 },
    };
  });
  const xaxis = { title: { text: xTitle }, zeroline: false, dtick: xTitle === "Round" && x.at(-1) < 12 ? 1 : undefined };
  const yaxis = { title: { text: yTitle }, zeroline: false };
  return draw(element, traces, { xaxis, yaxis, showlegend: true, ...layout });
}

function showCharts(charts) {
  byId("history").hidden = !charts.length;
  const plots = charts.map(({ title, about }) => {
    const plot = make("div", { className: "plot" });
    byId("charts").append(make("div", {}, make("h3", {}, title), make("p", { className: "note" }, about), plot));
    return plot;
  });
  return Promise.all(charts.map((chart, k) => drawLines(plots[k], chart)));
}
