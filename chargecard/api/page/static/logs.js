// Events and reader frames, newest first.

import { byId, el, facts, fillList } from "./dom.js";
import { dateTime, isZero, kwh, time, yuan } from "./format.js";
import { stateBadge } from "./sessions.js";
import { language, say, word } from "./words.js";

const BAD_EVENTS = new Set(["card_refused", "reader_offline", "sam_offline", "stop_conflict"]);
const MONEY_FIELDS = new Set(["amount", "balance", "overrun"]);
const ROUTINE_COUNT = 3;

const stamp = (at) => el("time", { datetime: at, title: dateTime(at) }, time(at));
const joined = (parts) => parts.filter(Boolean).join(" · ");

export function drawEvents(events) {
  fillList(byId("events"), [...events].reverse(), "seq", eventRow, say("noEvents"));
}

function eventRow(event) {
  const { seq, at, type, card, connector, message, message_zh: chinese, ...others } = event;
  const isSession = type === "session";
  const details = isSession ? sessionDetails(event) : Object.entries(others).map(fieldText);
  return el(
    "li.line",
    { "data-type": type },
    stamp(at),
    el(
      "div",
      el(BAD_EVENTS.has(type) ? "b.bad" : "b", word("event", type)),
      isSession && [" ", stateBadge(event.state)],
      message && el("p", language === "en" ? message : (chinese ?? message)),
      el("p.quiet", joined([connector && say("connector", connector), card, ...details])),
    ),
  );
}

function sessionDetails({ energy_wh: energy, amount, reason }) {
  return [energy && `${kwh(energy)} kWh`, !isZero(amount) && yuan(amount), word("reason", reason)];
}

function fieldText([name, value]) {
  if (value === null) return null;
  return `${word("field", name)} ${valueText(name, value)}`;
}

function valueText(name, value) {
  if (name.endsWith("_wh")) return `${kwh(value)} kWh`;
  if (MONEY_FIELDS.has(name)) return yuan(value);
  return typeof value === "object" ? JSON.stringify(value) : value;
}

export function drawExchanges(exchanges) {
  fillList(byId("frames"), [...exchanges].reverse(), "id", exchangeRow, say("noFrames"));
}

function exchangeRow({ at, last_at: lastAt, count, took_ms: tookMs, frames }) {
  const [first, last] = [frames[0], frames.at(-1)];
  const answered = last.direction === "response";
  const problem = frames.flatMap((frame) => frame.problems)[0];
  const result = last.fields.status_word ?? last.fields.status ?? last.name;
  const faulty = problem || !answered || last.name === "NAK";
  return el(
    "li",
    el(
      count >= ROUTINE_COUNT && !faulty ? "details.routine" : "details",
      el(
        "summary.line",
        stamp(at),
        el(
          "span",
          el("b", first.fields.instruction ?? first.name),
          first.fields.target && el("small", ` ${first.fields.target}`),
          " ",
          el(
            faulty ? "span.bad" : "span.quiet",
            `→ ${problem ?? (answered ? result : say("noReply"))}`,
          ),
        ),
        count > 1 && el("span.badge.plain", `×${count}`),
      ),
      el(
        "div.decoded",
        frames.map(frameDetails),
        el(
          "p.quiet",
          joined([answered && `${tookMs} ms`, count > 1 && say("repeated", count, time(lastAt))]),
        ),
      ),
    ),
  );
}

function frameDetails(frame) {
  return [
    el("h3", `${word("direction", frame.direction)} · ${frame.name}`),
    el("code.hex", frame.hex),
    facts(Object.entries(frame.fields)),
    frame.problems.map((problem) => el("p.bad", problem)),
  ];
}
