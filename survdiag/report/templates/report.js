"use strict";
const FIRST_NOTES = 5, FIRST_ROWS = 12;

for (const list of document.querySelectorAll(".review")) {
  const body = list.querySelector("tbody"), cut = body.querySelector(".cut"), more = list.querySelector(".more");
  const search = list.querySelector("input"), choice = list.querySelector("select");
  const rows = [...body.querySelectorAll("tr[data-rank]")];
  const aboveCut = cut ? [...body.children].indexOf(cut) : rows.length;
  let key = "rank", direction = 1, expanded = false;

  const compare = (a, b) => key === "unit"
    ? a.dataset.unit.localeCompare(b.dataset.unit, undefined, { numeric: true })
    : a.dataset[key] - b.dataset[key];

  function show() {
    const words = search.value.trim().toLowerCase(), wanted = choice.value;
    const matches = (row) => (!wanted || row.dataset.severity === wanted || row.dataset.status === wanted)
      && `${row.dataset.unit} ${row.querySelector("summary").textContent}`.toLowerCase().includes(words);
    const sorted = [...rows].sort((a, b) => direction * compare(a, b)), found = sorted.filter(matches);
    const limit = expanded ? Infinity : Math.min(aboveCut + FIRST_NOTES, FIRST_ROWS);
    const visible = new Set(found.slice(0, limit));
    for (const row of sorted) {
      row.hidden = !visible.has(row);
      body.append(row);
    }
    if (cut) {
      cut.hidden = key !== "rank" || direction < 0 || found.length < rows.length || limit <= aboveCut;
      rows[aboveCut].before(cut);
    }
    more.hidden = found.length <= limit;
    more.textContent = `Show ${found.length - visible.size} more`;
  }

  for (const button of list.querySelectorAll("thead button")) {
    button.addEventListener("click", () => {
      direction = key === button.dataset.key ? -direction : button.dataset.key === "shift" ? -1 : 1;
      key = button.dataset.key;
      for (const cell of list.querySelectorAll("thead th")) cell.removeAttribute("aria-sort");
      button.parentElement.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
      show();
    });
  }
  more.addEventListener("click", () => { expanded = true; show(); });
  search.addEventListener("input", show);
  choice.addEventListener("change", show);
  addEventListener("beforeprint", () => rows.slice(0, aboveCut).forEach((row) => { row.hidden = false; }));
  show();
}

// A link into a closed section opens it.
for (const link of document.querySelectorAll("a[href^='#']")) {
  link.addEventListener("click", () => {
    for (let node = document.getElementById(link.hash.slice(1)); node; node = node.parentElement) node.open = true;
  });
}
addEventListener("beforeprint", () => {
  for (const section of document.querySelectorAll(".rest, .diagnostics")) section.open = true;
});
