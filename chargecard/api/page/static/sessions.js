// The lists of sessions, and the receipt.

import { byId, el, facts, fill, fillList, setText } from "./dom.js";
import { dateTime, duration, isZero, kwh, yuan } from "./format.js";
import { say, word } from "./words.js";

const TONES = {
  locking: "warn",
  charging: "busy",
  stopping: "busy",
  unsettled: "warn",
  settling: "warn",
  settled: "good",
  needs_unlock: "bad",
};
const NEXT_STEPS = {
  unsettled: "presentToSettle",
  settling: "presentToSettle",
  needs_unlock: "takeToDesk",
};

export const stateBadge = (state) =>
  el(`span.badge.${TONES[state] ?? "plain"}`, word("state", state));

export function drawSessions({ recent, unsettled, more_unsettled: more }, ledgerWorks) {
  const empty = (phrase) => say(ledgerWorks ? phrase : "noData");
  fillList(byId("recent"), recent, "id", row, empty("noSessions"));
  fillList(byId("unsettled"), unsettled, "id", row, empty("noUnsettled"));
  setText(byId("unsettled-note"), more ? say("moreUnsettled", unsettled.length) : "");
}

function row(session) {
  return el(
    "li",
    el(
      "button.session",
      { type: "button", "data-session": session.id, "aria-haspopup": "dialog" },
      el("span.heading", el("code", session.card), stateBadge(session.state)),
      el(
        "span.heading",
        el(
          "small",
          dateTime(session.started_at).slice(0, -3),
          el("span.connector", ` · ${say("connector", session.connector)}`),
        ),
        el("span", el("small", `${kwh(session.energy_wh)} kWh · `), el("b", yuan(session.amount))),
      ),
    ),
  );
}

export function drawReceipt(session) {
  const unlessZero = (amount) => (isZero(amount) ? null : yuan(amount));
  const unbilled = session.unbilled.map((each) => `${kwh(each.energy_wh)} kWh (${each.cause})`);
  const next = NEXT_STEPS[session.state];
  fill(
    byId("receipt-body"),
    el("p", stateBadge(session.state), next && ` ${say(next)}`),
    facts([
      [say("session"), el("code", session.id)],
      [say("pile"), `${session.pile} · ${say("connector", session.connector)}`],
      [say("card"), el("code", session.card)],
      [say("scheme"), word("scheme", session.scheme)],
      [say("started"), dateTime(session.started_at)],
      [say("ended"), dateTime(session.ended_at)],
      [say("reason"), word("reason", session.reason)],
      [say("collects"), session.collects],
      [say("flags"), session.flags.join(", ")],
    ]),
    el("div", session.lines.length > 0 && bill(session.lines)),
    facts([
      [say("delivered"), `${kwh(session.energy_wh)} kWh`],
      [say("unbilled"), unbilled.join(", ")],
      [say("overrun"), unlessZero(session.overrun)],
      [say(session.ended_at ? "amount" : "amountSoFar"), el("b.total", yuan(session.amount))],
      [say("debited"), yuan(session.debited)],
      [say("disputed"), unlessZero(session.disputed)],
      [say("refundDue"), unlessZero(session.refund_due)],
      [say("balanceBefore"), yuan(session.balance_before)],
      [say("balanceAfter"), yuan(session.balance_after)],
      ["TAC", session.tac && el("code", session.tac)],
    ]),
  );
}

function bill(lines) {
  const titles = [say("band"), "kWh", say("electricity"), say("service"), say("amount")];
  const fee = (amount, price) => el("td", yuan(amount), el("small", `× ${yuan(price)}`));
  const drawFee = (line) =>
    el(
      "tr",
      el(
        "th",
        { scope: "row", colspan: titles.length - 1 },
        word("fee", line.fee),
        line.seconds !== null && `, ${duration(line.seconds)}`,
      ),
      el("td", yuan(line.amount)),
    );
  const drawBand = (line) =>
    el(
      "tr",
      el("th", { scope: "row" }, line.band),
      el("td", kwh(line.energy_wh)),
      fee(line.electricity_fee, line.electricity_price),
      fee(line.service_fee, line.service_price),
      el("td", yuan(line.amount)),
    );
  return el(
    "table",
    el(
      "thead",
      el(
        "tr",
        titles.map((title) => el("th", { scope: "col" }, title)),
      ),
    ),
    el(
      "tbody",
      lines.map((line) => (line.fee ? drawFee(line) : drawBand(line))),
    ),
  );
}
