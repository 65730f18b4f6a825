// The controls of a fit's report: which total is charted, and finding a unit.

const PAGE = 100; // The number of units added to the list at a time.
const byId = (id) => document.getElementById(id);
const directory = JSON.parse(byId("directory").textContent);
const { units } = directory;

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

function showFan(prefix, entry) {
  showChart(byId(`${prefix}-chart`), fanChart(entry, directory));
  byId(`${prefix}-table`).replaceChildren(fanTable(entry, directory));
}

function showTotal(key) {
  const [breakdown, row] = key.split(":");
  if (byId("total-choice")) byId("total-choice").value = key;
  showFan("total", directory.totals[breakdown][row]);
}

const aheadText = (unit, at) => amount(unit.ahead[at], unit.sum_places, directory.kind === "difference");
const unitChange = (unit) => (directory.kind === "levels" ? changeText(unit.change[0], unit.before, unit.sum_places, directory) : "");

function unitAnswer(unit) {
  if (!unit.fan) return [unit.reason ? `No forecast: ${unit.reason}.` : "This report has no forecast for it alone."];
  const { when, against } = byId("unit-answer").dataset;
  const change = unitChange(unit) && `, ${unitChange(unit)} on ${against}`;
  const range = `${directory.levels[0]} range ${aheadText(unit, 1)} to ${aheadText(unit, 2)}`;
  return [html("strong", {}, aheadText(unit, 0)), ` in ${when}${change} (${range}).`];
}

function showUnit(unit) {
  const group = directory.groups[unit.group] && `${directory.groups[unit.group]} (${unit.sure}% sure)`;
  byId("unit-name").replaceChildren(html("bdi", {}, unit.name));
  const labels = (unit.labels ?? []).map((value, at) => value && `${directory.labels[at]}: ${value}`);
  byId("unit-facts").textContent = [...labels, group].filter(Boolean).join(" \u00b7 ");
  byId("unit-answer").replaceChildren(...unitAnswer(unit));
  for (const button of byId("found").children) button.setAttribute("aria-pressed", button.unit === unit);
  showFan("unit", unit);
}

function unitButton(unit) {
  const change = unit.fan ? unitChange(unit) : "";
  const direction = { "+": "up", "\u2212": "down" }[change[0]] ?? "";
  const numbers = unit.fan ? [html("span", {}, aheadText(unit, 0))] : [html("span", { class: "quiet" }, "no forecast")];
  if (change) numbers.push(html("span", { class: direction }, change));
  const button = html("button", { type: "button" }, html("bdi", {}, unit.name), ...numbers);
  return Object.assign(button, { unit, onclick: () => showUnit(unit) });
}

function listMore(found) {
  const list = byId("found");
  list.append(...found.slice(list.children.length, list.children.length + PAGE).map(unitButton));
}

/** List the units that match the controls, exact names first, and chart the first. */
function search() {
  const query = folded(byId("search").value).trim();
  const [words, group, list] = [query.split(/\s+/), byId("group-filter").value, byId("found")];
  const matches = units
    .filter((unit) => (!group || unit.group === Number(group)) && words.every((word) => searched.get(unit).includes(word)))
    .sort(ORDERS[byId("order").value]);
  const isNamed = (unit) => query && ` ${folded(unit.name)}`.endsWith(` ${query}`);
  const found = [...matches.filter(isNamed), ...matches.filter((unit) => !isNamed(unit))];
  byId("n-found").textContent = `${withDecimals(found.length, 0)} of ${withDecimals(units.length, 0)}`;
  list.replaceChildren();
  list.onscroll = () => list.scrollTop + 2 * list.clientHeight > list.scrollHeight && listMore(found);
  listMore(found);
  byId("unit").hidden = !found.length;
  if (found.length) showUnit(found[0]);
}

function goToUnits(query, group) {
  byId("search").value = query;
  byId("group-filter").value = group;
  search();
  byId("units").scrollIntoView();
}

function goToUnit(unit) {
  goToUnits(unit?.name ?? "", "");
  if (unit) showUnit(unit);
}

/** Each button's action, by the name of its data attribute. */
const ACTIONS = {
  total(key) {
    showTotal(key);
    byId("total").scrollIntoView();
  },
  unit: (at) => goToUnit(units[at]),
  fitted: (at) => goToUnit(units.find((unit) => unit.fitted === Number(at))),
  group: (at) => goToUnits("", at),
};

for (const [name, act] of Object.entries(ACTIONS)) {
  for (const button of document.querySelectorAll(`button[data-${name}]`)) button.onclick = () => act(button.dataset[name]);
}
for (const frame of document.querySelectorAll("[data-chart]")) showChart(frame, JSON.parse(frame.dataset.chart));
directory.groups.forEach((name, value) => byId("group-filter").append(html("option", { value }, name)));
for (const id of ["search", "group-filter", "order"]) byId(id).oninput = search;
byId("total-choice")?.addEventListener("input", (event) => showTotal(event.target.value));
if (directory.totals.length) showTotal("0:0");
search();
