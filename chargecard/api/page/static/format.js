// Money arrives as decimal strings. Nothing here computes with it, or rounds it.

let local = formatterFor("UTC");
let zone = "UTC";

function formatterFor(timeZone) {
  // Swedish dates read as ISO 8601 does, which suits both languages.
  return new Intl.DateTimeFormat("sv-SE", { timeZone, dateStyle: "short", timeStyle: "medium" });
}

/** Show times in the tariff's zone, or in UTC if the browser does not know that one. */
export function useZone(name) {
  if (name === zone) return;
  zone = name;
  try {
    local = formatterFor(name);
  } catch {
    local = formatterFor("UTC");
  }
}

export const zoneName = () => local.resolvedOptions().timeZone;
export const dateTime = (iso) => iso && local.format(new Date(iso));
export const time = (iso) => dateTime(iso).slice(-8);
/** An amount or a price, with two decimals, and more only where they count. */
export const yuan = (amount) =>
  amount && amount.replace(/^-?/, "$&¥").replace(/(\.\d\d\d*?)0*$/, "$1");
export const isZero = (amount) => !/[1-9]/.test(amount);

export function duration(seconds) {
  const pad = (count) => String(Math.floor(count) % 60).padStart(2, "0");
  return `${Math.floor(seconds / 3600)}:${pad(seconds / 60)}:${pad(seconds)}`;
}

/** Kilowatt-hours, exactly, with four decimals as on a receipt. */
export function kwh(wh) {
  const digits = String(Math.round(wh * 10)).padStart(5, "0");
  return `${digits.slice(0, -4)}.${digits.slice(-4)}`;
}
