import { drawChart } from "./chart.js";
import { $, amount, duration, html, replace } from "./dom.js";
import { drawPicture } from "./picture.js";

const refreshTime = 2000, maxRows = 200;
let status, rates, matches = [];

async function get(route) {
  const response = await fetch(route, { signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

function showTable(section, note, rows, whenEmpty) {
  $(`${section} small`).textContent = note;
  const cell = (content) => html("td", typeof content === "string" ? { title: content } : {}, content);
  replace($(`${section} tbody`), rows.length ? rows.map((cells) => html("tr", {}, ...cells.map(cell))) : [html("tr", {}, html("td", { colspan: 4 }, whenEmpty))]);
}

function showVerdict(text, tone) {
  $("#verdict").textContent = text;
  $("#verdict").className = `badge ${tone}`;
}

function showHeader() {
  document.title = `${status.name} · decent`;
  $("#name").textContent = status.name;
  $("#summary").textContent = [status.names.domain, status.system, ...(status.nat?.hidden ? ["behind NAT"] : []), `up ${duration(status.uptime_seconds)}`].join(" · ");
  const { problems } = status;
  showVerdict(problems.length ? count(problems.length, "problem") : "All is well", problems.length ? "down" : "direct");
  $("#problems").hidden = !problems.length;
  replace($("#problems ul"), problems.slice(0, maxRows).map((p) => html("li", {}, html("code", {}, p.code), p.message, html("p", { class: "fix" }, `Fix: ${p.fix}`))));
}

function nodeRow(node) {
  const detail = { direct: ` to ${node.endpoint}`, relayed: ` by ${node.relay_name ?? node.relay}` }[node.path] ?? "";
  const bytes = (n) => (n ? amount(n, "B") : "–"), seen = node.last_seen_seconds;
  return [
    node.name || "–", node.addresses[0] ?? "–",
    html("span", { class: `path ${node.path}` }, node.path === "self" ? "this node" : node.path, html("span", { class: "detail" }, detail)),
    node.rtt_ms ? `${node.rtt_ms.toFixed(1)} ms` : "–", bytes(node.traffic.sent_bytes), bytes(node.traffic.received_bytes),
    seen === null ? "–" : seen < 2 ? "now" : `${duration(seen)} ago`,
  ];
}

function namesByRLOC() {
  return new Map(status.nodes.filter((node) => node.name).flatMap((node) => node.rlocs.map((rloc) => [rloc, node.name])));
}

function showShards() {
  const pull = status.pull ?? status.core?.pull, names = namesByRLOC();
  $("#shards").hidden = !pull;
  if (!pull) return;
  const server = (rloc) => (names.has(rloc) ? `${names.get(rloc)} (${rloc})` : rloc);
  showTable("#shards", `the ${pull.indexes.length} of ${pull.modulus} that this node uses or serves`,
    pull.indexes.slice(0, 1000).map((i) => [`${i.index}${i.serving ? " (held here)" : ""}`, i.name, i.servers.map(server).join(", ") || "unknown"]), "None yet.");
}

function showMappings() {
  const query = $("#mappings input").value.trim().toLowerCase(), names = namesByRLOC();
  const row = (source) => (m) => [m.eid, m.rlocs.join(", ") || m.action || "–", (m.owners?.map((o) => o.name) ?? [...new Set(m.rlocs.map((r) => names.get(r)))]).filter(Boolean).join(", "), source];
  const held = new Set(status.mappings.map((m) => m.eid)), best = new Set(matches.map((m) => m.eid));
  const cached = status.devices.flatMap((d) => d.map_cache).filter((m) => !held.has(m.eid));
  const listed = [...status.mappings.map(row("held")), ...cached.map(row("cached"))];
  const rows = [...matches.map(row("longest match")), ...listed.filter((cells) => !best.has(cells[0]) && cells.slice(0, 3).join(" ").toLowerCase().includes(query))];
  const partial = status.mapping_count > status.mappings.length ? `; a whole EID is searched for among all, other text among the first ${status.mappings.length}` : "";
  showTable("#mappings", `${status.mapping_count.toLocaleString("en")} held${rows.length > maxRows ? `, ${maxRows} shown` : ""}${partial}`, rows.slice(0, maxRows), query ? "Nothing matches." : "None here.");
}

async function search() {
  const query = $("#mappings input").value.trim();
  const found = /^(\[\d+\])?('.+'|(\d+\.){3}\d+|[\da-f:]*::[\da-f:]*|([\da-f]+:){7}[\da-f]+)(\/\d+)?$/i.test(query)
    ? await get(`v1/held?eid=${encodeURIComponent(query)}`).catch(() => []) : [];
  if (status && query === $("#mappings input").value.trim()) {
    matches = found;
    showMappings();
  }
}

function draw() {
  if (!status) return;
  const now = rates.at(-1) ?? { sent_bps: 0, received_bps: 0 };
  $(".rates .sent").textContent = `Sending ${amount(now.sent_bps, "bit/s")}, ${amount(status.traffic.sent_bytes, "B")} in all`;
  $(".rates .received").textContent = `Receiving ${amount(now.received_bps, "bit/s")}, ${amount(status.traffic.received_bytes, "B")} in all`;
  drawPicture($("#picture svg"), status.nodes);
  drawChart($("#traffic svg"), rates);
}

async function refresh() {
  if (!document.hidden) {
    const fetched = await Promise.all([get("v1/status"), get("v1/history")]).catch(() => null);
    document.body.classList.toggle("stale", !fetched);
    if (fetched) {
      [status, rates] = fetched;
      showHeader();
      showTable("#nodes", status.node_count.toLocaleString("en"), status.nodes.map(nodeRow));
      showShards();
      draw();
      await search();
    } else {
      showVerdict("No answer", "down");
    }
  }
  setTimeout(refresh, refreshTime);
}

$("#mappings input").addEventListener("input", search);
addEventListener("resize", draw);
refresh();
