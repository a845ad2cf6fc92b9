// URLs come from any client, so all that is shown goes in as text, never as markup.
"use strict";

const REFRESH_MS = 2000;
const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);
const percent = (part, whole) => (whole ? `${((100 * part) / whole).toFixed(1)}%` : "–");
const hits = (fap) => (fap.requests.hit ?? 0) + (fap.requests.stale ?? 0);
const requests = (fap) => sum(Object.values(fap.requests));

function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.abs(bytes) || 1) / 10), 4);
  return `${Number((bytes / 1024 ** power).toPrecision(4))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

const cell = (content, className = "") => element("td", { className }, content);

// Rows are left alone unless they have changed, so that a button keeps its focus.
function fill(id, items, row) {
  const shown = JSON.stringify(items);
  if (byId(id).shown === shown) return;
  byId(id).shown = shown;
  byId(id).replaceChildren(...items.map(row));
}

function complain(text) {
  byId("problem").textContent = text;
  byId("problem").hidden = !text;
}

function askForToken() {
  sessionStorage.removeItem("token");
  byId("login").hidden = false;
  byId("region").hidden = true;
}

async function call(path, body) {
  const reply = await fetch(path, {
    method: body ? "POST" : "GET",
    headers: {
      Authorization: `Bearer ${sessionStorage.getItem("token")}`,
      "Content-Type": "application/json",
    },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(body ? 130000 : 8000),
  });
  if (reply.status === 401) {
    askForToken();
    throw new Error("The token was refused.");
  }
  const answer = await reply.json();
  if (!reply.ok) throw new Error(answer.detail);
  return answer;
}

function fapRow(fap, status) {
  const role = fap.name === status.head ? `head, epoch ${status.epoch}` : "ready";
  const trouble = fap.problem ?? (fap.full ? "its Redis is full" : null);
  return element(
    "tr", {}, cell(fap.name), cell(fap.url), cell(trouble ?? role, trouble ? "bad" : ""),
    ...[count(fap.users), count(fap.pieces), size(fap.stored_bytes), count(requests(fap)),
      percent(hits(fap), requests(fap))].map((text) => cell(text, "n")),
  );
}

function shadowRow(shadow, status) {
  const own = shadow.policy === "live";
  return element(
    "tr", { className: own ? "own" : "" },
    cell(own ? `${status.policy} (live)` : shadow.policy), cell(`× ${shadow.capacity}`),
    cell(element("progress", { max: 1, value: shadow.hit_ratio })), cell(percent(shadow.hit_ratio, 1), "n"),
  );
}

function topRow(content) {
  const url = content.url.startsWith("/") ? content.url : `http://${content.url}`;
  const button = element("button", { onclick: () => purge("urls", url) }, "Purge");
  return element(
    "tr", {}, cell(content.url, "url"), cell(size(content.size), "n"), cell(count(content.hits), "n"),
    cell(button, "n"),
  );
}

function show(status) {
  const total = (measure) => sum(status.faps.map(measure));
  const sent = total((fap) => fap.sent_bytes);
  const saved = sent - total((fap) => fap.origin_bytes);
  const room = status.capacity_unit === "bytes" ? size(status.capacity) : `${count(status.capacity)} objects`;
  byId("summary").textContent = `${status.origin} · ${status.policy} · room for ${room}`;
  byId("hit-ratio").textContent = percent(total(hits), total(requests));
  byId("saved").textContent = `${percent(saved, sent)} · ${size(saved)}`;
  byId("cached").textContent = `${count(status.objects)} · ${size(status.bytes)}`;
  byId("requests").textContent = count(total(requests));
  byId("faps").replaceChildren(...status.faps.map((fap) => fapRow(fap, status)));
  const shadows = status.shadows.sort(
    (a, b) => (a.capacity !== 1) - (b.capacity !== 1) || a.capacity - b.capacity || b.hit_ratio - a.hit_ratio,
  );
  fill("shadows", shadows, (shadow) => shadowRow(shadow, status));
  fill("top", status.top, topRow);
  complain([
    !status.head && "The region has no head.",
    !status.region_store && "The region store does not answer.",
    status.learning ? status.learning.problem : "The predictor does not answer.",
  ].filter(Boolean).join(" "));
  byId("login").hidden = true;
  byId("region").hidden = false;
}

async function refresh() {
  if (!sessionStorage.getItem("token")) return askForToken();
  try {
    show(await call("status"));
  } catch (error) {
    const asking = !byId("login").hidden;
    complain(asking ? error.message : `This F-AP does not answer, so the figures are old: ${error.message}`);
  }
}

async function purge(kind, target) {
  byId("purged").textContent = "Purging…";
  try {
    const { objects, unreached } = await call("purge", { [kind]: [target] });
    const missed = unreached.length ? ` Not reached: ${unreached.join(", ")}.` : "";
    byId("purged").textContent = `Purged ${count(objects)} object${objects === 1 ? "" : "s"}.${missed}`;
  } catch (error) {
    byId("purged").textContent = `Not purged: ${error.message}`;
  }
  await refresh();
}

// A token in the fragment never reaches a server, and is taken out of the address at once.
function takeToken() {
  if (!location.hash.startsWith("#token=")) return;
  sessionStorage.setItem("token", decodeURIComponent(location.hash.slice("#token=".length)));
  history.replaceState(null, "", location.pathname);
}

byId("login").onsubmit = (submit) => {
  submit.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  byId("token").value = "";
  refresh();
};
byId("purge").onsubmit = (submit) => {
  submit.preventDefault();
  purge(byId("kind").value, byId("target").value.trim());
};
window.onhashchange = takeToken;
takeToken();
(async function poll() {
  await refresh();
  setTimeout(poll, REFRESH_MS);
})();
