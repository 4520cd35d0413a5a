// Holds the token, asks the service what has changed once a second, and draws the answer.

import { byId, setText } from "./dom.js";
import { dateTime, useZone } from "./format.js";
import { drawEvents, drawExchanges } from "./logs.js";
import { drawReceipt, drawSessions } from "./sessions.js";
import { drawConnectors, drawEnergy, drawHealth, drawPrices } from "./status.js";
import { language, say, setLanguage } from "./words.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;
const KEPT_EVENTS = 100;
const KEPT_EXCHANGES = 200;

let token = null;
let link = "connecting";
let known = null; // all that the service has told: {pile, sessions, events, exchanges}
let receiptId = null;
let drawDemo = null;
let timer = null;
let round = 0; // an answer to an earlier round is dropped

/** Read or write a stored value. A browser may forbid storage; the page then forgets on reload. */
function stored(storage, key, value) {
  try {
    if (value === undefined) return window[storage].getItem(key);
    if (value === null) window[storage].removeItem(key);
    else window[storage].setItem(key, value);
  } catch {
    return null;
  }
}

function request(path, method = "GET") {
  const abort = new AbortController();
  setTimeout(() => abort.abort(), TIMEOUT_MS);
  const headers = { Authorization: `Bearer ${token}` };
  return fetch(path, { method, headers, cache: "no-store", signal: abort.signal });
}

async function poll() {
  clearTimeout(timer);
  const mine = ++round;
  try {
    const answer = await request(known ? `v1/page?cursor=${known.pile.cursor}` : "v1/page");
    const update = answer.ok ? await answer.json() : null;
    if (update?.demo) drawDemo ??= await (await import("./demo.js")).startDemo(request);
    if (mine !== round) return;
    if (answer.status === 401) return useToken(null, { wrong: true });
    if (update) absorb(update);
    link = update ? "live" : "offline";
  } catch {
    if (mine !== round) return;
    link = "offline";
  }
  if (document.hidden && link === "live") link = "connecting";
  if (!document.hidden) timer = setTimeout(poll, POLL_MS);
  draw();
}

function absorb({ reset, sessions, events = [], exchanges = [], ...pile }) {
  if (reset) known = { sessions: { recent: [], unsettled: [] }, events: [], exchanges: [] };
  const merged = new Map([...known.exchanges, ...exchanges].map((each) => [each.id, each]));
  known = {
    pile,
    sessions: sessions ?? known.sessions,
    events: [...known.events, ...events].slice(-KEPT_EVENTS),
    exchanges: [...merged.values()].slice(-KEPT_EXCHANGES),
  };
  if (pile.zone) useZone(pile.zone);
}

function draw() {
  const pile = known?.pile;
  const offline = token !== null && link === "offline";
  document.title = [offline && say("offline"), pile?.pile, "chargecard"]
    .filter(Boolean)
    .join(" · ");
  document.body.dataset.link = token === null ? "none" : link;
  byId("sign-in").hidden = token !== null;
  byId("sign-out").hidden = token === null;
  byId("board").hidden = !known;
  byId("stale").hidden = !offline;
  const since = dateTime(pile?.now);
  setText(byId("stale"), !offline ? "" : since ? say("stale", since) : say("unreachable"));
  setText(byId("link"), token === null ? "" : say(link));
  setText(byId("pile"), pile?.pile ?? "");
  setText(byId("clock"), since ?? "");
  if (known) drawBoard(known);
}

function drawBoard({ pile, sessions, events, exchanges }) {
  const running = pile.running ?? [];
  const recent = sessions.recent.map((each) => running.find(({ id }) => id === each.id) ?? each);
  drawHealth(pile);
  drawConnectors(pile);
  drawEnergy(pile, recent.length);
  drawPrices(pile);
  drawSessions({ ...sessions, recent }, "energy" in pile);
  drawEvents(events);
  drawExchanges(exchanges);
  byId("demo").hidden = !pile.demo;
  if (pile.demo) drawDemo(pile.connectors ?? []);
  const shown = [...recent, ...sessions.unsettled].find(({ id }) => id === receiptId);
  if (shown) drawReceipt(shown);
}

function useToken(text, { wrong = false } = {}) {
  // Anything else cannot be sent in a header, and so cannot be right.
  const sendable = text !== null && /^[!-~]+$/.test(text);
  [token, known, receiptId, link] = [sendable ? text : null, null, null, "connecting"];
  stored("sessionStorage", "token", token);
  round += 1;
  clearTimeout(timer);
  byId("receipt").close();
  for (const part of document.querySelectorAll("#board ul, #receipt-body")) part.replaceChildren();
  byId("token-wrong").hidden = !(wrong || text !== token);
  draw();
  if (token === null) byId("token").focus();
  else poll();
}

/** The token in the URL's fragment, which then leaves the address bar and this history entry. */
function takeFragmentToken() {
  if (!location.hash.startsWith("#token=")) return null;
  const text = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token");
  history.replaceState(null, "", location.pathname);
  return text;
}

function useLanguage(tag) {
  setLanguage(tag);
  document.documentElement.lang = language;
  for (const node of document.querySelectorAll("[data-text]"))
    setText(node, say(node.dataset.text));
  setText(byId("language"), say("otherLanguage"));
  byId("language").lang = language === "en" ? "zh-CN" : "en";
  draw();
}

byId("language").addEventListener("click", () => {
  useLanguage(byId("language").lang);
  stored("localStorage", "language", language);
});
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  const text = byId("token").value.trim();
  event.target.reset();
  useToken(text);
});
byId("sign-out").addEventListener("click", () => useToken(null));
byId("close-receipt").addEventListener("click", () => byId("receipt").close());
byId("board").addEventListener("click", ({ target }) => {
  const row = target.closest("[data-session]");
  if (!row) return;
  receiptId = row.dataset.session;
  draw();
  byId("receipt").showModal();
});
window.addEventListener("hashchange", () => {
  const text = takeFragmentToken();
  if (text !== null) useToken(text);
});
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && token !== null) poll();
});

useLanguage(stored("localStorage", "language") ?? navigator.language);
useToken(takeFragmentToken() ?? stored("sessionStorage", "token"));
