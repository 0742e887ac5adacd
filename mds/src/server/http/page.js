// Draws status.json, once a second. Whatever comes from the cluster enters the page as text nodes,
// and the page's security policy forbids any other way.
"use strict";

const POLL_MILLISECONDS = 1000;
const PATIENCE_MILLISECONDS = 10000;
// A rate is taken over about this long.
const RATE_SECONDS = 3;
// A plot widens from the first span to the second as its history grows.
const SPAN_SECONDS_MIN = 60;
const SPAN_SECONDS_MAX = 300;
const NEARLY_FULL = 0.9;
const TONES = { up: "good", draining: "warn", down: "bad", faulty: "bad" };
const STATE_TONES = { healthy: "good", degraded: "warn", unavailable: "bad" };

const $ = (id) => document.getElementById(id);
const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function element(tag, classes, ...children) {
  const made = document.createElement(tag);
  if (classes) made.className = classes;
  made.append(...children);
  return made;
}

// Leaves alone what has not changed, so that a selection survives until it can be copied.
function fill(parent, ...children) {
  const nodes = children.map((child) => (child instanceof Node ? child : new Text(child)));
  const old = parent.childNodes;
  if (old.length !== nodes.length || !nodes.every((node, at) => node.isEqualNode(old[at]))) {
    parent.replaceChildren(...nodes);
  }
}

function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let power = 0;
  for (; bytes >= 1000 && power < units.length - 1; power++) bytes /= 1024;
  return `${bytes.toFixed(power === 0 || bytes >= 100 ? 0 : 1)} ${units[power]}`;
}

function duration(seconds) {
  if (seconds < 100) return `${Math.round(seconds)} s`;
  return seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

const byteRate = (rate) => `${size(rate)}/s`;
const countRate = (rate) => `${Math.round(rate).toLocaleString("en")} /s`;

// Recent readings of each counter. One that a report lacks is forgotten.
let readings = new Map();

class Meter {
  seen = new Map();

  rate(key, time, value) {
    let past = readings.get(key) ?? [];
    // A counter starts again with its server.
    if (past.length && value < past.at(-1).value) past = [];
    while (past.length > 1 && past[1].time <= time - RATE_SECONDS) past.shift();
    const since = past[0];
    this.seen.set(key, [...past.slice(-30), { time, value }]);
    return since && time - since.time > 0.5 ? (value - since.value) / (time - since.time) : 0;
  }
}

const history = [];

// Adds `rates` to each data server, and a point to the history.
function measure(status, time) {
  const meter = new Meter();
  const isFirst = readings.size === 0;
  const kinds = ["direct_read", "direct_write", "through_mds_read", "through_mds_write", "repair"];
  for (const ds of status.ds) {
    const rate = (kind) =>
      ds.state === "down" ? 0 : meter.rate(ds.id + kind, time - ds.silent_seconds, ds[`${kind}_bytes`]);
    ds.rates = Object.fromEntries(kinds.map((kind) => [kind, rate(kind)]));
  }
  const total = (kind) => sum(status.ds, (ds) => ds.rates[kind]);
  const point = {
    time,
    read: [total("direct_read"), total("through_mds_read")],
    write: [total("direct_write"), total("through_mds_write")],
    requests: [meter.rate(`term ${status.term}`, time, status.requests), 0],
    repair: total("repair"),
  };
  readings = meter.seen;
  if (!isFirst) history.push(point);
  while (history.length && history[0].time < time - SPAN_SECONDS_MAX) history.shift();
  return point;
}

function path(classes, points) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", "path");
  made.setAttribute("class", classes);
  made.setAttribute("d", points);
  return made;
}

// Stacks a measure's second part on its first.
function drawPlot(name, format, floor, now) {
  const both = (point) => point[name][0] + point[name][1];
  const span = Math.max(SPAN_SECONDS_MIN, now - (history[0]?.time ?? now));
  const peak = Math.max(0, ...history.map(both));
  const top = Math.max(peak * 1.1, floor);
  const trace = (height) =>
    history.map((point) => `${300 * (1 - (now - point.time) / span)},${100 * (1 - height(point) / top)}`);
  const [base, first, second] = [() => 0, (point) => point[name][0], both].map(trace);
  const band = (classes, low, high) => [
    path(`${classes} area`, `M${[...high, ...[...low].reverse()].join("L")}Z`),
    path(`${classes} edge`, `M${high.join("L")}`),
  ];
  const shapes = [path("grid", "M0,0H300M0,50H300M0,100H300")];
  if (history.some((point) => point[name][1] > 0)) shapes.push(...band("second", first, second));
  if (history.length) shapes.push(...band("first", base, first));
  $(name).querySelector("svg").replaceChildren(...shapes);

  const [value, unit] = history.length ? format(both(history.at(-1))).split(" ") : ["–", ""];
  fill($(name).querySelector("output"), value, element("small", "", unit));
  const [left, right] = $(name).querySelectorAll("footer span");
  fill(left, `last ${duration(span)}`);
  fill(right, `peak ${format(peak)}`);
}

function drawHealth(tone, summary, facts, warnings) {
  $("health").className = `card ${tone}`;
  document.title = `${{ good: "Healthy", warn: "Degraded", bad: "Unavailable" }[tone]} · Weft`;
  fill($("summary"), summary);
  fill($("facts"), facts.join("  ·  "));
  // A warning is a cause, then a remedy with its commands between backquotes.
  const item = (warning) => {
    const [cause, ...remedy] = warning.split("; ");
    const pieces = capital(remedy.join("; ")).split("`");
    const words = pieces.map((piece, at) => (at % 2 ? element("code", "", piece) : piece));
    return element("li", "", element("b", "", capital(cause)), ...words);
  };
  fill($("warnings"), ...warnings.map(item));
}

function drawRepair(status, rate) {
  $("repair").hidden = status.repairing_groups === 0;
  if ($("repair").hidden) return;
  const [done, left] = [status.groups - status.repairing_groups, status.repair_remaining_bytes];
  const facts = [`${done} of ${counted(status.groups, "replica group")} settled`];
  if (left > 0) facts.push(`${size(left)} to copy`);
  if (rate > 0) facts.push(byteRate(rate));
  if (rate > 0 && left > 0) facts.push(`about ${duration(left / rate)} left`);
  if (rate === 0 && status.ds.some((ds) => ds.state === "down")) facts.push("waiting for a data server");
  fill($("repair-title"), status.rebalancing ? "Rebalancing" : "Repair");
  fill($("repair-facts"), facts.join("  ·  "));
  $("repair-bar").setAttribute("aria-valuenow", Math.round((100 * done) / status.groups));
  $("repair-bar").firstChild.style.width = `${(100 * done) / status.groups}%`;
}

function state(server) {
  const word = server.trouble && server.state !== "down" ? "faulty" : server.state;
  return element("span", `state ${TONES[word]}`, word);
}

function metadataServer(mds) {
  const role = element("span", mds.role === "leader" ? "role leader" : "role", mds.role);
  return element("li", "", element("span", "host", mds.host), role, state(mds));
}

function capacity(ds) {
  const taken = ds.total_bytes && 1 - ds.available_bytes / ds.total_bytes;
  const own = ds.total_bytes && Math.min(ds.used_bytes / ds.total_bytes, taken);
  const parts = [own, taken - own].map((share) => {
    const part = element("i");
    part.style.width = share > 0 ? `max(3px, ${100 * share}%)` : 0;
    return part;
  });
  const bar = element("div", taken > NEARLY_FULL ? "bar bad" : "bar", ...parts);
  bar.title = `${Math.round(100 * taken)}% of ${size(ds.total_bytes)} is taken`;
  return bar;
}

function dataServer(ds) {
  const { direct_read, direct_write, through_mds_read, through_mds_write } = ds.rates;
  const rates = [direct_read + through_mds_read, direct_write + through_mds_write];
  const numbers = [
    ...[ds.used_bytes, ds.available_bytes].map((bytes) => (ds.total_bytes ? size(bytes) : "–")),
    ...rates.map((rate) => (ds.state === "down" ? "–" : byteRate(rate))),
    ds.version || "–",
  ];
  const host = element("span", "host", ds.host);
  host.title = `Clients reach it at ${ds.nfs_address}`;
  return element(
    "tr",
    ds.state,
    element("td", "", host, element("span", "quiet", ds.zone ?? "")),
    element("td", "", state(ds)),
    element("td", "", capacity(ds)),
    ...numbers.map((number) => element("td", "number", number)),
  );
}

function draw(status) {
  const now = performance.now() / 1000;
  const point = measure(status, now);
  const facts = [
    capital(status.state),
    `Leader ${status.leader}`,
    counted(status.clients, "client"),
    `${size(sum(status.ds, (ds) => ds.used_bytes))} stored, with copies`,
    `format ${status.format}`,
  ];
  const known = status.leader === null ? facts.slice(0, 1) : facts;
  drawHealth(STATE_TONES[status.state], status.summary, known, status.warnings);
  fill($("cluster"), `cluster ${status.cluster}`);
  drawRepair(status, point.repair);
  drawPlot("read", byteRate, 1 << 20, now);
  drawPlot("write", byteRate, 1 << 20, now);
  drawPlot("requests", countRate, 10, now);
  fill($("mds"), ...status.mds.map(metadataServer));
  fill($("ds"), ...status.ds.map(dataServer));
  $("no-ds").hidden = status.ds.length > 0;
  $("ds").parentNode.hidden = status.ds.length === 0;
  fill($("no-ds"), status.leader === null ? "Only a leader knows them." : "None has joined yet.");
}

let answered = null;

async function poll() {
  setTimeout(poll, POLL_MILLISECONDS);
  if (poll.isWaiting) return;
  poll.isWaiting = true;
  const signal = AbortSignal.timeout(PATIENCE_MILLISECONDS);
  const reply = await fetch("status.json", { signal }).catch(() => null);
  const status = reply?.ok ? await reply.json().catch(() => null) : null;
  poll.isWaiting = false;
  document.querySelector("main").classList.toggle("stale", !status);
  if (status) {
    answered = new Date();
    return draw(status);
  }
  const facts = ["The cluster may still be serving: try another metadata server"];
  if (answered) facts.push(`What follows is from ${answered.toLocaleTimeString()}`);
  drawHealth("bad", `${location.host} does not answer.`, facts, []);
  document.title = "No answer · Weft";
}

poll();
