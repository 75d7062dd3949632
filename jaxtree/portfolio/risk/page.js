"use strict";

function money(amount) {
  const size = Math.abs(amount);
  const digits = size >= 100 || size === 0 ? 0 : 2;
  const format = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return (amount < 0 ? "−" : "") + size.toLocaleString("en-US", format);
}

const ladders = JSON.parse(document.getElementById("ladders").textContent);
const scope = document.getElementById("scope");

function showLadder() {
  const amounts = ladders[scope.value].flat(2);
  const largest = amounts.reduce((most, amount) => Math.max(most, Math.abs(amount)), 1e-9);
  document.querySelectorAll(".heat td").forEach((cell, index) => {
    const amount = amounts[index];
    const strength = 0.7 * (Math.abs(amount) / largest) ** 0.75;
    cell.textContent = money(amount);
    cell.style.background = `rgb(var(${amount < 0 ? "--loss" : "--profit"}) / ${strength})`;
  });
}

// Numbers sort as numbers, and empty cells come last either way.
function sortBy(header) {
  const body = header.closest("table").tBodies[0];
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const rows = Array.from(body.rows, (row) => {
    const cell = row.cells[header.cellIndex];
    return { row, text: cell.textContent, number: Number(cell.dataset.key) };
  });
  rows.sort((a, b) => {
    if (!a.text || !b.text) return !a.text - !b.text;
    return sign * (isNaN(a.number - b.number) ? collator.compare(a.text, b.text) : a.number - b.number);
  });
  for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  body.replaceChildren();
  for (const { row } of rows) body.append(row);
}

scope.addEventListener("change", showLadder);
showLadder();
for (const header of document.querySelectorAll(".sorts thead th")) {
  header.addEventListener("click", () => sortBy(header));
}
