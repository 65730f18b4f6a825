// Number formatting that matches `wording.py`, and builders of elements that never parse text as markup.

const MULTIPLES = [[12, "T"], [9, "B"], [6, "M"]];

function withDecimals(value, least, most = least) {
  return value.toLocaleString("en-US", { minimumFractionDigits: least, maximumFractionDigits: most });
}

function amount(value, places, signed = false) {
  if (value === null || !Number.isFinite(value)) return "";
  const size = Number(Math.abs(value).toFixed(Math.min(Math.max(places, 0), 100)));
  const [power, letter] = MULTIPLES.find(([power]) => size >= 10 ** power) ?? [];
  let text;
  if (places > 9 || size >= 1e15) {
    text = size ? size.toExponential(2) : "0";
  } else if (size >= 1e7 && places + power <= 4) {
    text = withDecimals(size / 10 ** power, Math.max(places + power, 0)) + letter;
  } else {
    text = withDecimals(size, size && value % 1 ? Math.max(places, 0) : 0);
  }
  return (size === 0 ? "" : value < 0 ? "\u2212" : signed ? "+" : "") + text;
}

function percentChange(share) {
  const size = Math.abs(100 * share);
  if (size < 0.005) return "0%";
  return `${share < 0 ? "\u2212" : "+"}${withDecimals(size, (size < 9.95) + (size < 0.095))}%`;
}

const byId = (id) => document.getElementById(id);

function withParts(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function html(tag, attributes = {}, ...children) {
  return withParts(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return withParts(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}
