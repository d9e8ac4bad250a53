import { nameOf, replace, svg } from "./dom.js";

const few = 12, maxDrawn = 160, labelHeight = 10.5;

// drawPicture puts this node in the middle, and the others on a ring in the order of their names.
export function drawPicture(canvas, [self, ...all]) {
  const nodes = all.slice(0, maxDrawn).sort((a, b) => nameOf(a).localeCompare(nameOf(b), "en", { numeric: true }));
  const crowd = nodes.length > few, width = canvas.clientWidth;
  const height = crowd ? Math.min(width, 540) : Math.min(width, nodes.length > 2 ? 330 : 250);
  const radius = height / 2 - (crowd ? 66 : 30), reach = crowd ? radius : Math.min(width / 2 - 50, 1.6 * radius);
  const roomy = (2 * Math.PI * radius) / nodes.length >= labelHeight;
  const lift = nodes.length === 2 ? radius / 2 : 0; // two others make a triangle with this one
  const places = new Map(nodes.map((node, i) => {
    const angle = nodes.length === 2 ? Math.PI * (0.8 - 0.6 * i) : Math.PI * ((2 * i) / nodes.length - (nodes.length > 1 ? 0.5 : 0));
    return [node, { angle, x: reach * Math.cos(angle), y: radius * Math.sin(angle) }];
  }));

  const edge = (node) => {
    const to = places.get(node), relay = places.get(nodes.find((other) => node.relay && other.rlocs.includes(node.relay)));
    // A relayed path bends at its relay, and runs beside the direct one to it.
    const way = relay ? `Q${relay.x / 2 - relay.y / 8},${(relay.y - lift) / 2 + relay.x / 8} ${relay.x},${relay.y} Q${(relay.x + to.x) / 2.6},${(relay.y + to.y) / 2} ` : "L";
    return svg("path", { class: node.path, d: `M0,${-lift} ${way}${to.x},${to.y}` });
  };
  const label = (node, { angle, y }) => {
    const name = nameOf(node), most = crowd ? 11 : 16, text = name.length > most ? `${name.slice(0, most - 1)}…` : name;
    if (!crowd) return svg("text", { y: y < 0 ? -15 : 24, "text-anchor": "middle" }, text);
    const left = Math.cos(angle) < 0;
    return svg("text", { x: left ? -8 : 8, y: 3.5, "text-anchor": left ? "end" : "start", transform: `rotate(${(angle * 180) / Math.PI + (left ? 180 : 0)})` }, text);
  };
  const dot = (node, place, size) => svg("g", { class: `node ${node.path}`, transform: `translate(${place.x},${place.y})` },
    svg("title", {}, `${nameOf(node)}: ${node.path}`), svg("circle", { r: size }),
    ...(node === self ? [svg("text", { y: -17, "text-anchor": "middle" }, nameOf(node).slice(0, 24))] : roomy || node.path !== "idle" ? [label(node, place)] : []));

  canvas.setAttribute("viewBox", `${-width / 2} ${-height / 2} ${width} ${height}`);
  canvas.setAttribute("class", crowd ? "crowd" : "");
  replace(canvas, [...nodes.map(edge), ...nodes.map((node) => dot(node, places.get(node), crowd ? 4.5 : 9)), dot(self, { x: 0, y: -lift }, 11)]);
}
