// SVG charts of lines and bands, from the data that `fit_page.py` prepares. Each is redrawn when its width changes.

const LETTER = 6.8; // The width of a character, in pixels.
const MOST_DOTS = 30;
const charts = new WeakMap();
const resizing = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    if (charts.get(target).width !== target.clientWidth) draw(target);
  }
});

function showChart(frame, chart) {
  charts.set(frame, { chart });
  resizing.observe(frame);
  draw(frame);
}

/** About `count` ticks at round numbers in a range, with their labels. */
function roundTicks(low, high, count, leastStep = 0) {
  const rough = Math.max((high - low) / count, leastStep, 1e-12 * Math.abs(high)) || 1;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((one) => 1.5 * one * power >= rough);
  const [first, last] = [Math.ceil(low / step - 1e-9), Math.floor(high / step + 1e-9)];
  const values = Array.from({ length: last - first + 1 }, (_, at) => (first + at) * step);
  const places = -Math.floor(Math.log10(step) + 1e-9);
  return { values, places, names: values.map((value) => amount(value, places)) };
}

/** The y axis and its ticks. It has a margin, but does not go below 0 unless the values do. */
function verticalScale({ lines, bands, includes = [] }, height) {
  const series = [includes, ...lines.map((one) => one.y), ...bands.flatMap((one) => [one.low, one.high])];
  const known = series.flat().filter((value) => value !== null);
  const [least, most] = [Math.min, Math.max].map((end) => known.reduce((a, b) => end(a, b), known[0] ?? 0));
  const margin = (most - least || Math.abs(most) || 10) / 12;
  const [low, high] = [least < 0 ? least - margin : Math.max(least - margin, 0), most + margin];
  return { low, high, ...roundTicks(low, high, Math.max(height / 50, 3.2)) };
}

function horizontalTicks(axis, width) {
  if (axis.ticks) {
    const ticks = axis.ticks.findLast((one) => one.room * LETTER <= width) ?? axis.ticks[0];
    return ticks.x.length ? ticks : { x: axis.x.slice(-1), names: axis.names.slice(-1) };
  }
  const { values, names } = roundTicks(axis.x[0], axis.x.at(-1), width / 80, axis.whole ? 1 : 0);
  return { x: values, names };
}

/** The positions at which a series is known, in unbroken runs. */
function runsOf(values) {
  const runs = [];
  values.forEach((value, at) => {
    if (value === null) return;
    if (at === 0 || values[at - 1] === null) runs.push([]);
    runs.at(-1).push(at);
  });
  return runs;
}

function bandShapes(band, point) {
  return runsOf(band.low).map((run) => {
    // A single period gets some width, so that it can be seen.
    const edge = (ends) => run.flatMap((at) => (run[1] ? [0] : [-5, 5]).map((shift) => {
      const [x, y] = point(at, ends[at]);
      return [x + shift, y];
    }));
    return svg("polygon", { class: `band ${band.style}`, points: [...edge(band.low), ...edge(band.high).reverse()] });
  });
}

function lineShapes(line, point) {
  return runsOf(line.y).flatMap((run) => {
    const points = run.map((at) => point(at, line.y[at]));
    const dotted = line.y.length <= MOST_DOTS || run.length === 1 ? points.slice(line.joined ? 1 : 0) : [];
    return [
      svg("polyline", { class: `line ${line.style}`, points }),
      ...dotted.map(([cx, cy]) => svg("circle", { class: `dot ${line.style}`, cx, cy, r: 2.2 })),
    ];
  });
}

function legendOf({ lines, bands }) {
  const key = (kind) => (one) => html("span", {}, html("i", { class: `${kind} ${one.style}` }), one.name);
  return html("div", { class: "legend" }, ...lines.map(key("")), ...bands.map(key("band")));
}

function draw(frame) {
  const state = charts.get(frame);
  const { chart } = state;
  const width = (state.width = frame.clientWidth);
  if (!width) return;
  const height = parseFloat(getComputedStyle(frame).getPropertyValue("--height"));
  const { axis } = chart;
  const [top, bottom] = [8, height - (axis.title ? 36 : 22)];
  const scale = verticalScale(chart, bottom - top);
  const [left, right] = [10 + LETTER * Math.max(...scale.names.map((name) => name.length)), width - 8];
  const along = (value, low, high) => (high > low ? (value - low) / (high - low) : 0.5);
  const x = (value) => left + (right - left) * along(value, axis.x[0], axis.x.at(-1));
  const y = (value) => bottom - (bottom - top) * along(value, scale.low, scale.high);
  const point = (at, value) => [x(axis.x[at]), y(value)];
  const ticks = horizontalTicks(axis, right - left);
  const inside = (centre, name) => Math.min(centre, width - (LETTER * name.length) / 2);

  const picture = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": chart.label },
    ...scale.values.flatMap((value, at) => [
      svg("line", { class: value ? "rule" : "axis", x1: left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, scale.names[at]),
    ]),
    ...ticks.x.flatMap((value, at) => [
      svg("line", { class: "axis", x1: x(value), x2: x(value), y1: bottom, y2: bottom + 4 }),
      svg("text", { class: "tick", x: inside(x(value), ticks.names[at]), y: bottom + 17, "text-anchor": "middle" }, ticks.names[at]),
    ]),
    svg("line", { class: "axis", x1: left, x2: right, y1: bottom, y2: bottom }),
    svg("text", { x: (left + right) / 2, y: height - 3, "text-anchor": "middle" }, axis.title ?? ""),
    ...chart.bands.flatMap((band) => bandShapes(band, point)),
    ...chart.lines.flatMap((line) => lineShapes(line, point)),
  );
  frame.replaceChildren(picture, legendOf(chart));
  followPointer(frame, picture, axis.x.map(x), [top, bottom], (at) => valuesAt(chart, at, chart.places ?? scale.places + 2));
}

/** The tooltip's text at one position. A `joined` series starts from the last observation, which is omitted. */
function valuesAt({ axis, lines, bands }, at, places) {
  const has = (one, values) => (values[at] ?? null) !== null && !(one.joined && (values[at - 1] ?? null) === null);
  return [
    axis.names?.[at] ?? `${axis.title} ${axis.x[at]}`,
    ...lines.filter((one) => has(one, one.y)).map((one) => `${one.name}: ${amount(one.y[at], places)}`),
    ...bands.filter((one) => has(one, one.low))
      .map((one) => `${one.name}: ${amount(one.low[at], places)} to ${amount(one.high[at], places)}`),
  ].join("\n");
}

function followPointer(frame, picture, places, [y1, y2], describe) {
  const cursor = svg("line", { class: "cursor", y1, y2 });
  const tip = html("div", { class: "tip" });
  picture.onpointermove = picture.onpointerdown = (event) => {
    const distances = places.map((x) => Math.abs(picture.getBoundingClientRect().left + x - event.clientX));
    const at = distances.indexOf(Math.min(...distances));
    picture.append(withParts(cursor, { x1: places[at], x2: places[at] }, []));
    frame.append(tip);
    tip.textContent = describe(at);
    const isLeft = places[at] > frame.clientWidth / 2;
    const start = isLeft ? places[at] - tip.offsetWidth - 10 : places[at] + 10;
    tip.style.left = `${Math.max(Math.min(start, frame.clientWidth - tip.offsetWidth), 0)}px`;
  };
  picture.onpointerleave = (event) => {
    if (event.pointerType !== "mouse") return; // After a touch, the values stay to be read.
    cursor.remove();
    tip.remove();
  };
}
