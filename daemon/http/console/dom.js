// Making and changing the page. Text only ever becomes text nodes and attribute values.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== undefined && child !== null && child !== false));
  return made;
}

export const badge = (text, tone = "") => element("span", { className: `badge ${tone}` }, text);

// These two leave alone what has not changed, so that a selection or a screen reader is not disturbed.
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function setChildren(target, children) {
  const wanted = element("span", {}, ...children).childNodes;
  const isSame = wanted.length === target.childNodes.length && [...wanted].every((node, nth) => node.isEqualNode(target.childNodes[nth]));
  if (!isSame) target.replaceChildren(...wanted);
}

// Fills a list of definitions. A value that is null is left out.
export function setFacts(target, facts) {
  const fact = ([name, value]) => value !== null && element("div", {}, element("dt", {}, name), element("dd", {}, value));
  setChildren(target, Object.entries(facts).map(fact));
}

// The node puts commands and names between backticks.
export const prose = (text) => text.split("`").map((part, nth) => (nth % 2 ? element("code", {}, part) : part));

const PAGE = 50;

// A list that shows a page at a time, and keeps each item's element, and so the focus, as it changes.
// `make` is given an item, and gives its element and a function that brings that up to date.
export class List {
  #rows = new Map();
  #items = [];

  constructor(name, keyOf, make, firstPage = PAGE) {
    Object.assign(this, { body: byId(`${name}-list`), more: byId(`${name}-more`), keyOf, make, firstPage, limit: firstPage });
    this.more.onclick = () => {
      const firstNew = this.limit;
      this.limit += PAGE;
      this.show(this.#items);
      const row = this.body.children[firstNew];
      if (row) (row.querySelector("a, button") ?? Object.assign(row, { tabIndex: -1 })).focus();
    };
  }

  rewind() {
    this.limit = this.firstPage;
  }

  show(items) {
    const [before, focused] = [this.#rows, document.activeElement];
    this.#items = items;
    this.#rows = new Map();
    for (const item of items.slice(0, this.limit)) {
      const key = this.keyOf(item);
      const row = this.#rows.get(key) ?? before.get(key) ?? this.make(item);
      row.update(item);
      this.#rows.set(key, row);
    }
    before.forEach((row, key) => this.#rows.has(key) || row.element.remove());
    [...this.#rows.values()].forEach((row, nth) => {
      if (this.body.children[nth] !== row.element) this.body.insertBefore(row.element, this.body.children[nth] ?? null);
    });
    if (focused !== document.activeElement && this.body.contains(focused)) focused.focus({ preventScroll: true });
    const rest = items.length - this.limit;
    this.more.hidden = rest <= 0;
    setText(this.more, `Show more (${rest.toLocaleString("en")} left)`);
  }
}
