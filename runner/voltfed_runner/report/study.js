// Shows a study's plots and its table, as study_page.py describes them.

(async () => {
  const data = JSON.parse(new TextDecoder().decode(await inflated(byId("data").textContent)));
  for (const { title, about, traces, layout } of data.plots) {
    const plot = make("div", { className: "plot" });
    byId("charts").append(make("div", {}, make("h3", {}, title), make("p", { className: "note" }, about), plot));
    await draw(plot, traces, layout);
  }
  showTable(data.table, () => {});
  document.body.dataset.ready = "true";
})();
