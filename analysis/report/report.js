"use strict";

// Sort the table of regions by a column: names from A, numbers from the largest, blanks last.
const table = document.getElementById("table");
const headings = [...table.tHead.rows[0].cells];
headings.forEach((heading, column) => {
  heading.addEventListener("click", () => {
    const before = heading.getAttribute("aria-sort");
    const rising = before ? before === "descending" : column === 0;
    const sign = rising ? 1 : -1;
    const compare = (first, second) => {
      const [a, b] = [first.cells[column], second.cells[column]];
      if (column === 0) return sign * a.textContent.localeCompare(b.textContent);
      const [x, y] = [a, b].map((cell) => Number(cell.dataset.value?.replace("inf", "Infinity")));
      return isNaN(x) - isNaN(y) || sign * (x - y) || 0;
    };
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
    table.tBodies[0].append(...[...table.tBodies[0].rows].sort(compare));
  });
});

// A link to a region opens it.
function openLinked(hash) {
  const target = document.getElementById(hash.slice(1));
  if (target instanceof HTMLDetailsElement) target.open = true;
}
document.addEventListener("click", (event) => openLinked(event.target.hash ?? "#"));
openLinked(location.hash);
