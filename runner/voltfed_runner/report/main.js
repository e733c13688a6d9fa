// Reads the page's data, and shows it. `data-ready` on the body says that it can be used.

(async () => {
  const data = JSON.parse(new TextDecoder().decode(await inflated(byId("data").textContent)));
  let explorer = null;
  if (data.layers?.v_pu) {
    const layers = {};
    for (const [name, layer] of Object.entries(data.layers)) layers[name] = await unpacked(layer);
    explorer = new Explorer(data, layers);
    await explorer.show();
  }
  for (const table of data.tables) showTable(table, (bus, name) => explorer?.choose(bus, name));
  showCharts(data.charts);
  document.body.dataset.ready = "true";
})();
