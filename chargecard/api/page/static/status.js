// Health, connectors, the energy chart and today's prices.

import { byId, el, fill, fillList, setText } from "./dom.js";
import { kwh, yuan, zoneName } from "./format.js";
import { say, word } from "./words.js";

const STATUS_TONES = { Preparing: "warn", Charging: "busy", Finishing: "good", Faulted: "bad" };

export function drawHealth(pile) {
  const sams = Object.entries(pile.sams ?? {}).map(([slot, id]) => say("slot", slot, id));
  // What is shown of a sound part. Null where another fault keeps it from being checked.
  const sound = {
    reader: pile.now ? [`${pile.driver} · ${pile.version}`] : null,
    sam: pile.now && !pile.faults.reader ? (sams.length ? sams : [say("noSam")]) : null,
    ledger: [say("recording")],
    clock: pile.now ? [zoneName()] : null,
    ...(pile.backlog === null ? {} : { platform: [say("linked", pile.backlog)] }),
  };
  const tiles = Object.keys({ ...sound, ...pile.faults, ...pile.warnings }).map((part) => {
    const [fault, warning] = [pile.faults[part], pile.warnings[part]];
    if (fault) return tile(part, "bad", "fault", [fault, say("askDoctor")]);
    const doubt = word("warning", part, warning);
    if (warning) return tile(part, "warn", "warning", [doubt, say("askDoctor")]);
    return sound[part] ? tile(part, "good", "ok", sound[part]) : tile(part, "plain", "unknown", []);
  });
  fill(byId("health"), ...tiles);
}

function tile(part, tone, verdict, lines) {
  return el(
    `li.panel.is-${tone}`,
    { "data-part": part },
    el("div.heading", el("h3", word("part", part)), el(`span.badge.${tone}`, say(verdict))),
    lines.map((line) => el("p.quiet", line)),
  );
}

export function drawConnectors(pile) {
  const draw = (connector) => {
    const session = pile.running.find((each) => each.id === connector.session);
    const ended = pile.finished?.find((each) => each.connector === connector.connector);
    const figures = session ? connector : (ended ?? connector);
    const tone = STATUS_TONES[connector.condition ?? connector.status] ?? "plain";
    const idle = connector.status === "Finishing" ? "awaitsUnplug" : "awaitsCard";
    return el(
      session ? "li.active" : "li",
      el(
        "div.heading",
        el("h3", say("connector", connector.connector)),
        el(
          `span.badge.${tone}`,
          session && !connector.condition
            ? word("state", session.state)
            : word("status", connector.condition ?? connector.status),
        ),
      ),
      el(
        "p.figures",
        el("span", el("b", kwh(figures.energy_wh)), " kWh"),
        el("b", yuan(figures.amount)),
      ),
      session
        ? el("p.quiet", el("code", session.card), ` · ${word("scheme", session.scheme)}`)
        : el("p.quiet", say(connector.plugged ? idle : "noCar")),
      !session && ended && el("p.quiet", el("code", ended.card), ` · ${word("state", ended.state)}`),
    );
  };
  fillList(byId("connectors"), pile.connectors ?? [], "connector", draw, say("noData"));
}

function shade(pile, band) {
  const rank = pile.prices.findIndex((each) => each.band === band);
  return `shade-${rank < 0 ? "old" : Math.round((rank * 4) / Math.max(1, pile.prices.length - 1))}`;
}

export function drawPrices(pile) {
  const periods = pile.today?.map((period) => ({ ...period, shade: shade(pile, period.band) }));
  const draw = (period) =>
    el(
      `li.${period.shade}`,
      el("small", `${period.from}–${period.until} `, period.now && el("span.badge.busy", say("now"))),
      el("p", el("bdi", period.band), " ", el("b", `${yuan(period.price)}/kWh`)),
    );
  fillList(byId("prices"), periods ?? [], "from", draw, say("noData"));
  const { start, per_minute: perMinute, idle, minimum, maximum } = pile.fees ?? {};
  const fees = [
    start && say("startFee", yuan(start)),
    perMinute && say("timeFee", yuan(perMinute)),
    idle && say("idleFee", idle.grace_minutes ?? 0, yuan(idle.per_minute)),
    idle?.maximum && say("idleCap", yuan(idle.maximum)),
    minimum && say("leastBill", yuan(minimum)),
    maximum && say("mostBill", yuan(maximum)),
  ];
  setText(byId("fees"), fees.filter(Boolean).join(" · "));
}

/** A bar for each band of the tariff, cheapest first, and for bands that it no longer has. */
export function drawEnergy(pile, sessionCount) {
  const bands = new Map();
  for (const each of pile.energy ? [...pile.prices, ...pile.energy] : []) {
    bands.set(each.band, { energy_wh: 0, ...bands.get(each.band), ...each });
  }
  const rows = [...bands.values()];
  const totalWh = rows.reduce((sum, row) => sum + row.energy_wh, 0);
  const draw = (row) => {
    return el(
      "li",
      el(
        "div.heading",
        el(
          "span",
          el("bdi", row.band),
          row.price && el("small", ` ${yuan(row.price)}/kWh `),
          row.band === pile.band && el("span.badge.busy", say("now")),
        ),
        el("b", `${kwh(row.energy_wh)} kWh`),
      ),
      el(`progress.${shade(pile, row.band)}`, {
        max: totalWh || 1,
        value: row.energy_wh,
        "aria-hidden": true,
      }),
    );
  };
  setText(byId("energy-note"), sessionCount ? say("energyNote", sessionCount) : "");
  fillList(byId("energy"), rows, "band", draw, say("noData"));
}
