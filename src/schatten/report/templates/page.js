"use strict";
// A list's lines come packed, and only those in view become elements.
const FIRST = 10, TYPED = 50, MORE = 1000;
const EXACT = 0, WORDS = 1, LOOSE = 2, NONE = 3;
const TIME = /^\d{4}(-\d\d(-\d\d( \d\d(:\d\d(:\d\d)?)?)?)?)?$/;
const collator = new Intl.Collator(undefined, { numeric: true });
const counted = (count) => count.toLocaleString("en");
const plain = (text) => text.toLowerCase().replace(/(\d),(?=\d{3})/g, "$1").replace(/(-\d\d)t(?=\d\d)/g, "$1 ");
const lists = new Map();

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

async function unpack(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = binary.charCodeAt(k);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

// What the table of columns and the packed lists share: filtering, sorting and showing more.
class List {
  constructor(root, fields, keys) {
    Object.assign(this, { root, fields, keys });
    [this.body, this.input, this.more] = [".items", "input", ".more"].map((each) => root.querySelector(each));
    this.heads = [...root.querySelector(".head").children];
    this.order = Array.from(fields[0].keys());
    // Tabs bound the fields, so that a whole field can be sought as a piece of text.
    this.texts = this.order.map((k) => plain(`\t${fields.map((texts) => texts[k]).join("\t")}\t`));
    this.made = new Map();
    if (this.input) this.input.parentElement.hidden = false;
    this.input?.addEventListener("input", () => {
      this.filter({ text: this.input.value, limit: this.input.value ? TYPED : FIRST });
      remember("replaceState");
    });
    this.more?.addEventListener("click", () => {
      const next = this.shown[this.view.limit];
      this.view.limit += MORE;
      this.draw();
      this.element(next).querySelector("summary").focus({ preventScroll: true });
      remember("replaceState");
    });
    this.heads.forEach((head, place) => head.querySelector("button")?.addEventListener("click", () => this.sort(place)));
  }

  // By a column's position; or else by a text, with the closest matches first.
  filter(view = { text: "", limit: FIRST }) {
    this.view = { ...view };
    if (this.input && this.input.value !== view.text) this.input.value = view.text;
    const query = plain(view.text.trim()), words = query.split(/\s+/), all = counted(this.order.length);
    let said = "";
    if (view.column !== undefined) {
      this.shown = this.order.filter((k) => this.data.columns[k] === view.column);
      const count = this.shown.length;
      said = count < view.count ? `${counted(count)} of its ${counted(view.count)} are listed` : `${counted(count)} of ${all}`;
    } else if (query) {
      const ranks = [[], [], [], []], match = this.matcher(query, words);
      for (const k of this.order) ranks[match(k)].push(k);
      this.shown = ranks[EXACT].concat(ranks[WORDS], ranks[LOOSE]);
      const close = this.shown.length - ranks[LOOSE].length;
      said = `${counted(this.shown.length)} of ${all}`;
      if (ranks[LOOSE].length) said += close ? `, the ${counted(close)} exact first` : ", matched in part";
    } else this.shown = this.order;
    if (this.input) this.input.nextElementSibling.value = said;
    this.draw();
  }

  matcher(query, words) {
    const escaped = (word) => word.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
    const whole = words.map((word) => new RegExp(`\\s[(+]?${escaped(word)}[\\s,)]`));
    const field = `\t${query}\t`, spans = this.data?.spans ?? [], isTime = TIME.test(query), number = Number(query);
    const covers = ([start, end]) =>
      typeof start === "number"
        ? start <= number && number <= end
        : isTime && start.slice(0, query.length) <= query && query <= end.slice(0, query.length);
    return (k) => {
      const text = this.texts[k];
      if (spans.length && covers(spans[k])) return EXACT;
      if (!words.every((word) => text.includes(word))) return NONE;
      return text.includes(field) ? EXACT : whole.every((word) => word.test(text)) ? WORDS : LOOSE;
    };
  }

  sort(place) {
    const head = this.heads[place], numeric = head.matches(".number");
    const [first, other] = numeric ? ["descending", "ascending"] : ["ascending", "descending"];
    const order = head.getAttribute("aria-sort") === first ? other : first;
    this.heads.forEach((each) => each.removeAttribute("aria-sort"));
    head.setAttribute("aria-sort", order);
    const texts = this.fields[place], sign = order === "ascending" ? 1 : -1;
    const size = (number) => (isNaN(number) ? -Infinity : head.matches(".size") ? Math.abs(number) : number);
    let keys = this.keys[place] ?? (numeric && texts.map((text) => size(parseFloat(plain(text)))));
    if (!keys) {
      const ranks = new Map([...new Set(texts)].sort(collator.compare).map((text, rank) => [text, rank]));
      keys = texts.map((text) => ranks.get(text));
    }
    this.order.sort((a, b) => sign * (keys[a] - keys[b]) || a - b);
    this.filter(this.view);
  }

  draw() {
    const limit = this.more ? this.view.limit : Infinity, left = this.shown.length - limit;
    this.body.replaceChildren(...this.shown.slice(0, limit).map((k) => this.element(k)));
    if (!this.more) return;
    this.more.hidden = left <= 0;
    const all = counted(this.shown.length);
    this.more.textContent = left <= MORE ? `Show all ${all}` : `Show ${counted(MORE)} more of ${all}`;
  }

  element(k) {
    if (!this.made.has(k)) this.made.set(k, this.line(k));
    return this.made.get(k);
  }
}

class Table extends List {
  constructor(root) {
    const rows = [...root.querySelector(".items").children];
    const cells = [...rows[0].children].map((_, place) => rows.map((row) => row.children[place]));
    const keys = cells.map((own) => ("key" in own[0].dataset ? own.map((cell) => Number(cell.dataset.key)) : null));
    super(root, cells.map((own) => own.map((cell) => cell.textContent.trim())), keys);
    this.made = new Map(rows.entries());
  }
}

class Entries extends List {
  constructor(root, data) {
    super(root, data.fields, { 0: data.rows, ...data.keys });
    this.data = data;
  }

  line(k) {
    const fields = this.heads.map((head, place) => make("span", { className: head.className }, this.fields[place][k]));
    const entry = make("details", { id: `${this.root.dataset.kind}-${k}` }, make("summary", { className: "line" }, ...fields));
    entry.firstChild.addEventListener("click", () => this.explain(k));
    entry.addEventListener("toggle", () => this.explain(k));
    return entry;
  }

  explain(k) {
    const entry = this.element(k), { evidence, hints, footnotes, scatters, rings } = this.data;
    if (entry.children.length > 1) return;
    const [row, column, reason] = ["rows", "columns", "reasons"].map((name) => this.data[name][k]);
    if (k in evidence) entry.insertAdjacentHTML("beforeend", evidence[k]);
    else entry.append(make("p", { className: "hint" }, hints[reason]), make("div", { className: "panels" }));
    if (rings[k]?.[2]) {
      const figure = make("div", { innerHTML: scatters[column] }).firstElementChild;
      const panels = entry.querySelector(".panels");
      panels.insertBefore(figure, panels.querySelector(".row"));
      this.ring(figure.querySelector("svg"), k, ...rings[k]);
    }
    // See `typed` and `ROW` in listing.py.
    const note = [footnotes[reason], footnotes[column]].filter(Boolean).join(" ").replaceAll("\0", row);
    const pieces = note.split("\x01").map((text, place) => (place % 2 ? make("code", {}, text) : text));
    if (note) entry.append(make("p", { className: "keep small" }, ...pieces));
  }

  ring(chart, k, across, up, mark) {
    const add = (tag, attributes) => {
      const element = chart.appendChild(document.createElementNS(chart.namespaceURI, tag));
      for (const name in attributes) element.setAttribute(name, attributes[name]);
      return element;
    };
    const x = `${across / 10}%`, y = `${100 - up / 10}%`, left = across > 500;
    add("circle", { cx: x, cy: y, r: mark === 3 ? 4.5 : 7, class: mark === 3 ? "new" : "" });
    const label = add("text", { x, y, dx: left ? -11 : 11, class: `spot ${left ? "last" : "first"}` });
    label.textContent = this.fields[2][k] + (mark !== 2 ? "" : up > 500 ? " ↑" : " ↓");
  }

  open(k) {
    if (this.shown.indexOf(k) > MORE) {
      this.order.sort((a, b) => a - b);
      this.heads.forEach((each) => each.removeAttribute("aria-sort"));
      this.filter();
    }
    if (!this.shown.includes(k)) this.filter();
    const place = this.shown.indexOf(k);
    if (place >= this.view.limit) this.filter({ ...this.view, limit: place + 1 });
    this.explain(k);
    this.element(k).open = true;
  }
}

// Each step of the history holds its filters, so that a box and its list agree after going back.
function remember(how, address) {
  const views = Object.fromEntries([...lists].map(([id, list]) => [id, list.view]));
  try {
    history[how](views, "", address);
  } catch {} // a frame with no origin has no history to write to
}

function reveal(id) {
  const [, kind, k] = id.match(/^(\w+)-(\d+)$/) ?? [];
  const list = lists.get(`${kind}s-list`);
  if (list && k < list.order.length) list.open(Number(k));
  return document.getElementById(id);
}

function restore() {
  for (const [id, list] of lists) list.filter(history.state?.[id]);
  if (!history.state) reveal(location.hash.slice(1))?.scrollIntoView();
}

function follow(event) {
  const link = event.target.closest("a");
  if (!link) return;
  event.preventDefault();
  const id = link.getAttribute("href").slice(1), { only, name, count } = link.dataset;
  remember("replaceState");
  if (only) {
    const list = lists.get(`${id}-list`);
    list.filter({ text: name, column: Number(only), count: Number(count), limit: MORE });
    if (list.shown.length) list.open(list.shown[0]);
  }
  const target = reveal(id);
  remember("pushState", `#${id}`);
  if (!target) return;
  target.scrollIntoView();
  const focused = target.querySelector("summary") ?? Object.assign(target, { tabIndex: -1 });
  focused.focus({ preventScroll: true });
}

(async () => {
  for (const root of document.querySelectorAll(".list")) {
    const { packed } = root.dataset;
    const list = packed ? new Entries(root, await unpack(packed)) : new Table(root);
    lists.set(root.id, list);
    list.filter();
    if (packed && lists.size === 2) list.open(0);
  }
  restore();
  addEventListener("popstate", restore);
  document.addEventListener("click", follow);
  document.body.dataset.ready = "";
})();
