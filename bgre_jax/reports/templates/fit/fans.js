// The fan chart and the table of one unit or total, from its entry in the data of `fit_page.directory`.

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

/** The table's columns, as pairs of a heading and its cells. */
function fanColumns(entry, directory) {
  const write = (value) => amount(value, entry.places);
  if (!entry.fan) return [["Period", directory.history_axis.names], ["Observed", entry.past.map(write)]];
  const columns = [
    ["Period", directory.axis.names.slice(directory.n_past)],
    ["Forecast", entry.points.map(write)],
    [`${directory.levels[0]} range`, entry.fan.map((step) => `${write(step[0])} to ${write(step.at(-1))}`)],
  ];
  if (directory.kind !== "levels") return columns;
  const changes = entry.earlier.map((before, at) => changeText(entry.points[at] - before, before, entry.places, directory));
  return [...columns, [directory.earlier, entry.earlier.map(write)], ["Change", changes]];
}

function fanTable(entry, directory) {
  const columns = fanColumns(entry, directory);
  const row = (tag, cells) => html("tr", {}, ...cells.map((text, at) => html(tag, at ? { class: "number" } : {}, text)));
  const head = row("th", columns.map(([heading]) => heading));
  const rows = columns[0][1].map((_, at) => row("td", columns.map(([, cells]) => cells[at])));
  return html("table", { class: "lines" }, html("thead", {}, head), html("tbody", {}, ...rows));
}
