for (const heading of document.querySelectorAll("table[id] th")) {
  heading.addEventListener("click", () => {
    const table = heading.closest("table");
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of table.querySelectorAll("th")) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const text = (row) => row.cells[heading.cellIndex].textContent;
    const compare = heading.classList.contains("n")
      ? (a, b) => parseFloat(a) - parseFloat(b)
      : (a, b) => a.localeCompare(b, "en", { numeric: true });
    const rows = [...table.tBodies[0].rows];
    // Blank cells go last, whichever way the column is sorted.
    rows.sort((a, b) => !text(a) - !text(b) || sign * compare(text(a), text(b)) || 0);
    table.tBodies[0].append(...rows);
  });
}

const filters = document.querySelector("#gallery form");
filters?.addEventListener("change", () => {
  const choices = [...filters.querySelectorAll("select")].filter((select) => select.value);
  const cards = [...document.querySelectorAll("#gallery figure")];
  for (const card of cards) card.hidden = choices.some((select) => card.dataset[select.name] !== select.value);
  filters.querySelector("output").value = `${cards.filter((card) => !card.hidden).length} of ${cards.length} shown`;
});
