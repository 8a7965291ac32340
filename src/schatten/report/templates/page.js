"use strict";
// Sorting, filtering, and links to entries. Without this, the page still shows everything.
const collator = new Intl.Collator(undefined, { numeric: true });
const fieldsOf = (item) => [...(item.querySelector("summary") ?? item).children];
const lists = new Map();

for (const list of document.querySelectorAll(".list")) {
  const body = list.querySelector(".items");
  const items = [...body.children];
  const heads = [...list.querySelector(".head").children];
  const input = list.querySelector("input");
  const texts = items.map((item) => fieldsOf(item).map((f) => f.textContent).join(" ").toLowerCase());

  const more = list.querySelector(".more");
  const shorten = (short) => {
    list.classList.toggle("short", short);
    if (more) more.hidden = !short;
  };
  shorten(Boolean(more) && items.length > 10);
  more?.addEventListener("click", () => shorten(false));

  // By words, which must all occur; or, if it is given, by a column's position.
  const filter = (text, column) => {
    input.value = text;
    shorten(false);
    const words = text.toLowerCase().split(/\s+/);
    items.forEach((item, k) => {
      item.hidden = column ? item.dataset.column !== column : !words.every((w) => texts[k].includes(w));
    });
    const shown = items.filter((item) => !item.hidden);
    list.querySelector("output").value = text ? `${shown.length} of ${items.length}` : "";
    return shown;
  };
  if (input) {
    input.parentElement.hidden = false;
    input.addEventListener("input", () => filter(input.value));
    lists.set(list, filter);
  }

  heads.forEach((head, place) => {
    head.querySelector("button")?.addEventListener("click", () => {
      const first = head.matches(".number") ? "descending" : "ascending";
      const other = first === "ascending" ? "descending" : "ascending";
      const order = head.getAttribute("aria-sort") === first ? other : first;
      heads.forEach((each) => each.removeAttribute("aria-sort"));
      head.setAttribute("aria-sort", order);
      const compare = (a, b) =>
        "key" in a.dataset ? a.dataset.key - b.dataset.key : collator.compare(a.textContent, b.textContent);
      const sign = order === "ascending" ? 1 : -1;
      body.append(...[...items].sort((a, b) => sign * compare(fieldsOf(a)[place], fieldsOf(b)[place])));
    });
  });
}

function reveal(id) {
  const entry = document.getElementById(id);
  if (!entry?.matches("details")) return;
  if (!entry.offsetParent) lists.get(entry.closest(".list"))("");
  entry.open = true;
}

document.addEventListener("click", (event) => {
  const link = event.target.closest("a");
  if (!link) return;
  const id = link.getAttribute("href").slice(1);
  if (link.dataset.only) {
    const filter = lists.get(document.getElementById(`${id}-list`));
    filter(link.dataset.name, link.dataset.only)[0].open = true;
  }
  reveal(id);
});
reveal(location.hash.slice(1));
