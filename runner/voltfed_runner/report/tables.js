// Tables that sort and filter all their rows, and show the first of them.

const FIRST_ROWS = 12, MORE_ROWS = 200;

// `choose` is told the bus of a name that is clicked.
function showTable({ title, about, header, columns, bus }, choose) {
  const isText = columns.map((column) => typeof column[0] === "string");
  const kind = (c) => ({ className: isText[c] ? "" : "number" });
  const body = make("tbody", {}), tally = make("span", { className: "note" });
  const filter = make("input", { type: "search", placeholder: "Filter", ariaLabel: `Filter ${title}` });
  const more = make("button", { className: "more" }, "Show more");
  const rows = range(columns[0].length);
  let shown = FIRST_ROWS;

  function cell(row, c) {
    const value = columns[c][row];
    if (bus && !c) return make("button", { onclick: () => choose(bus[row], value) }, value);
    if (isText[c]) return value;
    return header[c].endsWith(", pu") && value !== null ? value.toFixed(5) : figure(value);
  }

  function fill() {
    const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    const has = (row, word) => columns.some((column, c) => isText[c] && column[row].toLowerCase().includes(word));
    const kept = rows.filter((row) => words.every((word) => has(row, word)));
    const line = (row) => make("tr", {}, ...header.map((_, c) => make("td", kind(c), cell(row, c))));
    body.replaceChildren(...kept.slice(0, shown).map(line));
    tally.textContent = `${figure(body.rows.length)} of ${figure(kept.length)} rows`;
    more.hidden = shown >= kept.length;
  }

  // What is not known comes last either way.
  function sort(c) {
    const sign = heads[c].ariaSort === "ascending" ? -1 : 1, column = columns[c];
    const compare = isText[c] ? new Intl.Collator("en", { numeric: true }).compare : (a, b) => a - b;
    rows.sort((a, b) => (column[a] === null) - (column[b] === null) || sign * compare(column[a], column[b]));
    heads.forEach((head, k) => (head.ariaSort = k !== c ? null : sign > 0 ? "ascending" : "descending"));
    fill();
  }

  const heads = header.map((text, c) => make("th", kind(c), make("button", { onclick: () => sort(c) }, text)));
  filter.oninput = fill;
  more.onclick = () => ((shown += MORE_ROWS), fill());
  fill();
  const table = make("table", {}, make("thead", {}, make("tr", {}, ...heads)), body);
  const tools = make("div", { className: "tools" }, filter, tally, make("span", { className: "note" }, about));
  const parts = [make("h2", {}, title), tools, make("div", { className: "scroll" }, table), more];
  byId("tables").append(make("section", { ariaLabel: title }, ...parts));
}
