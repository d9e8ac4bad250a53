// Everything reaches the page as text nodes and attributes, never as markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const $ = (selector) => document.querySelector(selector);

// replace leaves alone what has not changed, so that a selection or a tooltip lasts.
export function replace(parent, children) {
  children.forEach((child, i) => {
    const old = parent.children[i];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

export function amount(value, unit) {
  let step = 0;
  for (; value >= 999.5 && step < 4; step++) value /= 1000;
  return `${step > 0 && value < 9.95 ? value.toFixed(1) : Math.round(value)} ${["", "k", "M", "G", "T"][step]}${unit}`;
}

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

export const nameOf = (node) => node.name || node.addresses[0] || node.rlocs[0] || "unnamed";
