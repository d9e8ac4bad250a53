import { amount, replace, svg } from "./dom.js";

const samples = 150, left = 74, top = 8, bottom = 20;

export function drawChart(canvas, rates) {
  const width = canvas.clientWidth, height = canvas.clientHeight;
  const peak = Math.max(1000, ...rates.flatMap((r) => [r.sent_bps, r.received_bps]));
  const ceiling = [1, 2, 4, 6, 8, 10].map((m) => m * 10 ** Math.floor(Math.log10(peak))).find((step) => step >= peak);
  const x = (i) => left + ((width - left - 2) * (samples - rates.length + i)) / (samples - 1);
  const y = (bps) => top + (height - top - bottom) * (1 - bps / ceiling);

  const grid = [0, 0.5, 1].flatMap((share) => [
    svg("line", { x1: left, x2: width, y1: y(share * ceiling), y2: y(share * ceiling) }),
    svg("text", { x: left - 6, y: y(share * ceiling) + 4, "text-anchor": "end" }, amount(share * ceiling, "bit/s")),
  ]);
  const curves = ["received", "sent"].flatMap((way) => {
    const points = rates.map((r, i) => `${x(i)},${y(r[`${way}_bps`])}`).join(" ");
    return [svg("polygon", { class: way, points: `${x(0)},${y(0)} ${points} ${x(rates.length - 1)},${y(0)}` }), svg("polyline", { class: way, points })];
  });
  replace(canvas, [...grid, ...curves,
    svg("text", { x: left, y: height - 3 }, "5 min ago"), svg("text", { x: width, y: height - 3, "text-anchor": "end" }, "now")]);
}
