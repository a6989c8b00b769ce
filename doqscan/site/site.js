// Searches, sorts and pages the table. Without this script the page shows every row.
document.documentElement.className = "scripted";

addEventListener("DOMContentLoaded", () => {
  const PAGE = 50, ADDRESS = 1, COUNTRY = 3, PROPERTIES = 4, LINE = 5;
  const [table, search, found, more] = ["table", "#search", "#found", "#more"].map(it => document.querySelector(it));
  const rows = [...table.querySelectorAll("tbody tr")].map((element, place) => {
    const cells = [...element.cells].map(cell => cell.textContent.trim().toLowerCase());
    return { element, place, cells, text: cells.slice(0, LINE).join(" ") };
  });
  [...table.tBodies].forEach(part => part.remove());
  const body = Object.assign(table.createTBody(), { className: "paged" });
  const countries = new Set(rows.map(row => row.cells[COUNTRY]));
  let shown = PAGE;

  function show() {
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    // "de" is a country, and not a part of every name with those letters.
    const holds = (row, word) => (countries.has(word) ? row.cells[COUNTRY] === word : row.text.includes(word));
    const matches = rows.filter(row => words.every(word => holds(row, word)));
    body.replaceChildren(...matches.slice(0, shown).map(withButtons));
    more.hidden = matches.length <= shown;
    found.textContent = `${matches.length.toLocaleString("en")} of ${rows.length.toLocaleString("en")} endpoints`;
  }

  function withButtons({ element }) {
    const cell = element.cells[LINE], line = cell.querySelector("code")?.textContent;
    if (line && !cell.querySelector("button")) {
      if (line !== cell.dataset.stamp) cell.append(copier("line", line));
      cell.append(copier("stamp", cell.dataset.stamp));
    }
    return element;
  }

  function button(label, action) {
    return Object.assign(document.createElement("button"), { type: "button", textContent: label, onclick: action });
  }

  function copier(what, text) {
    const copy = button(`Copy ${what}`, () => {
      // navigator.clipboard is missing on a site without TLS.
      const put = event => { event.clipboardData.setData("text/plain", text); event.preventDefault(); };
      addEventListener("copy", put);
      const done = document.execCommand("copy");
      removeEventListener("copy", put);
      copy.textContent = done ? "Copied" : "Not copied";
      setTimeout(() => { copy.textContent = `Copy ${what}`; }, 2000);
    });
    copy.setAttribute("aria-live", "polite");
    return copy;
  }

  const collator = new Intl.Collator("en", { numeric: true });
  const merit = row => (row.merit ??= row.element.querySelectorAll(".good").length - row.element.querySelectorAll(".bad").length);

  function order(column, sign) {
    if (column === ADDRESS) return (a, b) => sign * (a.place - b.place);
    if (column === PROPERTIES) return (a, b) => sign * (merit(b) - merit(a));
    // Empty cells come last either way.
    return ({ cells: a }, { cells: b }) => !a[column] - !b[column] || sign * collator.compare(a[column], b[column]);
  }

  const headings = [...table.querySelectorAll("th")].slice(0, LINE);
  headings[ADDRESS].ariaSort = "ascending";
  headings.forEach((heading, column) => heading.replaceChildren(button(heading.textContent, () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1, compare = order(column, sign);
    headings.forEach(each => each.removeAttribute("aria-sort"));
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    rows.sort((a, b) => compare(a, b) || a.place - b.place);
    show();
  })));
  search.oninput = () => { shown = PAGE; show(); };
  more.onclick = () => { shown += 4 * PAGE; show(); };
  show();
});
