// The sentence, the fan chart and the tables of one unit or total, from its entry in the data of `fit_page.directory`.

function fanChart(entry, directory) {
  const { name, past, places } = entry;
  const observed = { name: "Observed", y: past, style: "observed" };
  if (!entry.fan) {
    return { label: `The past of ${name}`, axis: directory.history_axis, lines: [observed], bands: [], places };
  }
  // The fan opens from the last value, if there is one.
  const joined = past.at(-1) !== null;
  const ahead = (values) => [...past.slice(1).fill(null), past.at(-1), ...values];
  const quantile = (at) => ahead(entry.fan.map((step) => step.at(at)));
  const forecast = { name: "Forecast", y: ahead(entry.points), style: "point", joined };
  const chart = {
    label: `The forecast of ${name}, with its ranges`,
    axis: directory.axis,
    lines: directory.kind === "levels" ? [observed, forecast] : [forecast],
    bands: directory.levels.map((level, at) => (
      { name: `${level} range`, low: quantile(at), high: quantile(-1 - at), style: `fan-${at}`, joined }
    )),
    places,
  };
  return startingAt(chart, Math.max(past.findIndex((value) => value !== null), 0));
}

/** A copy of a chart without the periods before position `start`. */
function startingAt(chart, start) {
  const { x, names, ticks } = chart.axis;
  const later = (tick) => (values) => values.filter((_, at) => tick.x[at] >= x[start]);
  return {
    ...chart,
    axis: {
      x: x.slice(start),
      names: names.slice(start),
      ticks: ticks.map((one) => ({ room: one.room, x: later(one)(one.x), names: later(one)(one.names) })),
    },
    lines: chart.lines.map((one) => ({ ...one, y: one.y.slice(start) })),
    bands: chart.bands.map((one) => ({ ...one, low: one.low.slice(start), high: one.high.slice(start) })),
  };
}

/** Format a change: in percent if it is from a positive total, and otherwise as an amount. */
function changeText(change, before, places, directory) {
  if (change === null || before === null) return "";
  return directory.has_shares && before > 0 ? percentChange(change / before) : amount(change, places, true);
}

const aheadText = (entry, at, directory) => amount(entry.ahead[at], entry.sum_places, directory.kind === "difference");
const directionOf = (text) => ({ "+": "up", "\u2212": "down" })[text[0]] ?? "";
/** The mark of a comparison that leaves out some units. Only such an entry has `like`. */
const starred = (text, entry) => text && text + (entry.like ? "*" : "");

function wholeChange(entry, directory) {
  if (directory.kind !== "levels") return "";
  return starred(changeText(entry.change[0], entry.before, entry.sum_places, directory), entry);
}

function sentenceOf(entry, directory) {
  if (!entry.fan) return [entry.reason ? `No forecast: ${entry.reason}.` : "This report has no forecast for it alone."];
  const change = wholeChange(entry, directory);
  const range = `${directory.levels[0]} range ${aheadText(entry, 1, directory)} to ${aheadText(entry, 2, directory)}`;
  const average = directory.whole && !directory.has_shares ? " on average" : "";
  const rest = `${entry.lacks ? ` (${entry.lacks})` : ""}${average} ${directory.during}${change && `, ${change} on ${directory.against}`} (${range}).`;
  return [html("strong", {}, aheadText(entry, 0, directory)), rest];
}

/** A table from rows of cells, whose first column names the rows. `foot` may be empty. */
function tableOf(style, head, body, foot = []) {
  const row = (tag) => (cells) => html("tr", {}, ...cells.map((cell, at) => html(tag, at ? { class: "number" } : {}, cell)));
  const sections = [html("thead", {}, row("th")(head)), html("tbody", {}, ...body.map(row("td")))];
  return html("table", { class: `lines ${style}` }, ...sections, html("tfoot", {}, ...foot.map(row("td"))));
}

function periodTable(entry, directory) {
  const write = (value) => amount(value, entry.places);
  if (!entry.fan) {
    return tableOf("", ["Period", "Observed"], directory.history_axis.names.map((name, at) => [name, write(entry.past[at])]));
  }
  const body = directory.axis.names.slice(directory.n_past).map((name, at) => {
    const [before, like] = [entry.earlier[at], (entry.like ?? entry.points)[at]];
    const change = changeText(like === null ? null : like - before, before, entry.places, directory);
    const range = `${write(entry.fan[at][0])} to ${write(entry.fan[at].at(-1))}`;
    return [name, write(entry.points[at]), range, starred(write(before), entry), starred(change, entry)];
  });
  const [point, low, high] = [0, 1, 2].map((at) => aheadText(entry, at, directory));
  const whole = [
    `${directory.has_shares ? "All" : "Average of"} ${directory.whole}`,
    point,
    `${low} to ${high}`,
    starred(amount(entry.before, entry.sum_places), entry),
    wholeChange(entry, directory),
  ];
  const shown = (cells) => cells.slice(0, directory.kind === "levels" ? 5 : 3);
  const head = ["Period", "Forecast", `${directory.levels[0]} range`, directory.earlier, "Change"];
  return tableOf("periods", shown(head), body.map(shown), directory.whole ? [shown(whole)] : []);
}

/** What each component adds to the forecast and to its change. A remainder makes both add up. */
function componentTable(entry, directory) {
  const totals = [entry.ahead[0], entry.change[0]];
  const rest = entry.parts.map((parts, at) => totals[at] - parts.reduce((a, b) => a + b, 0));
  const rows = directory.components.map((name, at) => [name, ...entry.parts.map((parts) => parts[at])]);
  const write = (value, signed) => amount(value, entry.sum_places, signed);
  const used = [...rows, ["remainder", ...rest]].filter(([, ...values]) => values.some((one) => write(one) !== "0"));
  const largest = Math.max(...used.map((row) => Math.abs(row[2])));
  const bar = (change) => html(
    "div",
    { class: `bar optional ${directionOf(write(change, true))}`, "aria-hidden": true },
    html("span", { style: `width: ${(50 * Math.abs(change)) / largest || 0}%` }),
  );
  const body = used.map(([name, adds, change]) => [name, write(adds, name !== "level"), write(change, true), bar(change)]);
  const head = ["Component", "Adds to the forecast", starred(`Change on ${directory.against}`, entry), ""];
  const shown = (cells) => cells.slice(0, entry.before === null ? 2 : 4);
  return tableOf("components", shown(head), body.map(shown), [shown(["Forecast", write(totals[0]), write(totals[1], true), ""])]);
}

/** Fill the card of a `kind`, "total" or "unit". */
function showForecast(kind, entry, directory) {
  byId(`${kind}-answer`).replaceChildren(...sentenceOf(entry, directory));
  showChart(byId(`${kind}-chart`), fanChart(entry, directory));
  byId(`${kind}-table`).replaceChildren(periodTable(entry, directory));
  if (!directory.components?.length) return;
  const isSplit = entry.parts?.[0][0]; // A launch has no level.
  byId(`${kind}-why`).hidden = !isSplit;
  if (isSplit) byId(`${kind}-parts`).replaceChildren(componentTable(entry, directory));
}
