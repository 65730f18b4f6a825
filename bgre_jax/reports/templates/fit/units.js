// The search for a unit, its list and its card. The list is one tab stop, in which the arrow keys choose.

const PAGE = 100; // The number of units added to the list at a time.
const directory = JSON.parse(byId("directory").textContent);
const { units } = directory;
const list = byId("found");
let found = [];
let chosen = null;

/** Normalise text for searching, by removing case and accents. */
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const searched = new Map(units.map((unit) => [unit, folded([unit.name, ...(unit.labels ?? [])].join(" "))]));

const collator = new Intl.Collator("en", { numeric: true });
const falling = (value) => (a, b) => (value(b) ?? -Number.MAX_VALUE) - (value(a) ?? -Number.MAX_VALUE);
const ORDERS = {
  name: (a, b) => collator.compare(a.name, b.name),
  size: falling((unit) => unit.ahead && Math.abs(unit.ahead[0])),
  rise: falling((unit) => unit.change?.[0]),
  fall: falling((unit) => unit.change?.[0] && -unit.change[0]),
};

function unitOption(unit, at) {
  const change = unit.fan ? wholeChange(unit, directory) : "";
  const numbers = [unit.fan ? html("span", {}, aheadText(unit, 0, directory)) : html("span", { class: "quiet" }, "no forecast")];
  if (change) numbers.push(html("span", { class: directionOf(change) }, change));
  const option = html("div", { role: "option", id: `found-${at}`, "aria-selected": false }, html("bdi", {}, unit.name), ...numbers);
  return Object.assign(option, { onclick: () => showUnit(unit) });
}

function listUpTo(end) {
  for (let at = list.children.length; at < Math.min(end, found.length); at++) list.append(unitOption(found[at], at));
}

/** Choose one of the units that were found, in the list and in the card. */
function showUnit(unit) {
  chosen = unit;
  const at = found.indexOf(unit);
  listUpTo(at + PAGE);
  const option = list.children[at];
  list.querySelector('[aria-selected="true"]')?.setAttribute("aria-selected", false);
  option.setAttribute("aria-selected", true);
  list.setAttribute("aria-activedescendant", option.id);
  list.scrollTop = Math.min(Math.max(list.scrollTop, option.offsetTop + option.offsetHeight - list.clientHeight), option.offsetTop);

  const group = directory.groups[unit.group] && `${directory.groups[unit.group]} (${unit.sure}% sure)`;
  const labels = (unit.labels ?? []).map((value, at) => value && `${directory.labels[at]}: ${value}`);
  byId("unit-name").replaceChildren(html("bdi", {}, unit.name));
  byId("unit-facts").textContent = [...labels, group].filter(Boolean).join(" \u00b7 ");
  byId("unit-moves").textContent = (unit.moves ?? []).join(" ");
  showForecast("unit", unit, directory);
}

/** What the list would not show by itself: that nothing is so named, or that the group filter hides some matches. */
function searchNote(text, matches, isExact) {
  if (!text) return [];
  if (!matches.length) return [`No unit matches \u201c${text}\u201d.`];
  const hidden = matches.length - found.length;
  const note = [];
  if (!matches.some(isExact)) note.push(`No unit is named \u201c${text}\u201d. Those listed only contain it. `);
  if (hidden) {
    const which = matches.some(isExact) && !found.some(isExact) ? `, including \u201c${text}\u201d itself` : "";
    const button = html("button", { type: "button" }, "Search all groups");
    button.onclick = () => {
      setSearch({ group: "" });
      byId("search").focus();
    };
    note.push(`The group filter hides ${withDecimals(hidden, 0)} matching unit${hidden > 1 ? "s" : ""}${which}. `, button);
  }
  return note;
}

/** List the units that match the controls, exact names first, and chart the first. */
function search() {
  const text = byId("search").value.trim();
  const [query, group] = [folded(text), byId("group-filter").value];
  const words = query.split(/\s+/);
  const matches = units.filter((unit) => words.every((word) => searched.get(unit).includes(word)));
  const shown = matches.filter((unit) => !group || unit.group === Number(group)).sort(ORDERS[byId("order").value]);
  const isNamed = (unit) => query && ` ${folded(unit.name)}`.endsWith(` ${query}`);
  const isExact = (unit) => isNamed(unit) || unit.labels?.some((label) => folded(label) === query);
  found = [...shown.filter(isNamed), ...shown.filter((unit) => !isNamed(unit))];
  byId("n-found").textContent = `${withDecimals(found.length, 0)} of ${withDecimals(units.length, 0)}`;
  byId("search-note").replaceChildren(...searchNote(text, matches, isExact));
  list.replaceChildren();
  list.hidden = byId("unit").hidden = !found.length;
  if (found.length) showUnit(found[0]);
}

const CONTROLS = { query: byId("search"), group: byId("group-filter"), order: byId("order") };

function currentSearch() {
  const values = Object.entries(CONTROLS).map(([name, control]) => [name, control.value]);
  return { ...Object.fromEntries(values), unit: units.indexOf(chosen) };
}

/** Set some of the controls, search, and choose the unit at position `unit` if it is found. */
function setSearch({ unit, ...values }) {
  for (const [name, value] of Object.entries(values)) CONTROLS[name].value = value;
  search();
  if (found.includes(units[unit])) showUnit(units[unit]);
}

const KEYS = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10, End: Infinity, Home: -Infinity };
list.onkeydown = (event) => {
  if (!Object.hasOwn(KEYS, event.key)) return;
  event.preventDefault();
  showUnit(found[Math.min(Math.max(found.indexOf(chosen) + KEYS[event.key], 0), found.length - 1)]);
};
list.onscroll = () => list.scrollTop + 2 * list.clientHeight > list.scrollHeight && listUpTo(list.children.length + PAGE);
directory.groups.forEach((name, value) => CONTROLS.group.append(html("option", { value }, name)));
for (const control of Object.values(CONTROLS)) control.oninput = search;
search();
