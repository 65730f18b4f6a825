// Moving about a fit's report. A link such as #unit=3 shows a row and takes the keyboard's focus there, and Back undoes it.

const links = [...document.querySelectorAll('a[href^="#"]')];
let shownTotal = "";

/** Show the total with a key such as "1-2": the third row of the first breakdown. */
function showTotal(key) {
  const [breakdown, row] = key.split("-");
  const entry = directory.totals[breakdown]?.[row];
  if (!entry) return;
  shownTotal = key;
  if (byId("total-choice")) byId("total-choice").value = key;
  byId("total-name").textContent = entry.title && `: ${entry.title}`;
  byId("total-answer").hidden = !entry.title; // The headline says the same of all units.
  showForecast("total", entry, directory);
}

function findUnit(unit) {
  setSearch({ query: units[unit]?.name ?? "", group: "", unit });
  return "unit";
}

/** What each kind of link does with its value. It returns the id of the element to go to. */
const LINKS = {
  total(key) {
    showTotal(key);
    return "total";
  },
  unit: (at) => findUnit(Number(at)),
  member: (at) => findUnit(units.findIndex((unit) => unit.fitted === Number(at))),
  group(group) {
    setSearch({ query: "", group });
    return "units";
  },
};

function follow(hash) {
  const [kind, value] = hash.slice(1).split("=");
  const target = byId(value !== undefined && Object.hasOwn(LINKS, kind) ? LINKS[kind](value) : kind);
  if (!target) return;
  target.tabIndex = -1;
  target.focus({ preventScroll: true });
  target.scrollIntoView();
}

links.forEach((link, at) => link.addEventListener("click", (event) => {
  if (event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  try {
    history.replaceState({ total: shownTotal, search: currentSearch(), link: at, scrollY }, "");
    history.pushState(null, "", link.hash);
  } catch {
    // A preview in a frame may have no history of its own. The link still works.
  }
  follow(link.hash);
}));

addEventListener("popstate", ({ state }) => {
  if (!state) return follow(location.hash);
  showTotal(state.total);
  setSearch(state.search);
  // The browser is about to go to the section that the address names, so this waits for it.
  setTimeout(() => {
    scrollTo(0, state.scrollY);
    links[state.link].focus({ preventScroll: true });
  });
});

for (const frame of document.querySelectorAll("[data-chart]")) showChart(frame, JSON.parse(frame.dataset.chart));
byId("total-choice")?.addEventListener("input", (event) => showTotal(event.target.value));
showTotal("0-0");
follow(location.hash);
