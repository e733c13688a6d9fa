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

// Each is drawn once the reader comes near it, so that the page opens sooner.
function showCharts(charts) {
  byId("history").hidden = !charts.length;
  for (const chart of charts) {
    const plot = make("div", { className: "plot" }), about = make("p", { className: "note" }, chart.about);
    byId("charts").append(make("div", {}, make("h3", {}, chart.title), about, plot));
    const show = () => (watcher.disconnect(), drawLines(plot, chart));
    const watcher = new IntersectionObserver((seen) => seen.at(-1).isIntersecting && show(), { rootMargin: "300px" });
    watcher.observe(plot);
    addEventListener("beforeprint", show);
  }
}
