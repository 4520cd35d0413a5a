// The demo's buttons. A real service does not serve this file.

import { byId, el, fill } from "./dom.js";
import { say, word } from "./words.js";

/** Returns a function that draws the buttons for the connectors as they are. */
export async function startDemo(request) {
  const kinds = await (await request("v1/demo/cards")).json();
  const panel = byId("demo");
  let failed = false;

  panel.onclick = async ({ target }) => {
    if (!target.dataset.action) return;
    const answer = await request(`v1/demo/${target.dataset.action}`, "POST").catch(() => null);
    failed = !answer?.ok;
  };

  const button = (action, text) => el("button", { type: "button", "data-action": action }, text);
  const group = (title, buttons) =>
    el("div.buttons", { role: "group", "aria-label": title }, el("span.quiet", title), buttons);
  const plugButton = ({ connector, plugged }) => {
    const action = plugged ? "unplug" : "plug";
    return button(`${action}/${connector}`, say(action, connector));
  };
  return (connectors) =>
    fill(
      panel,
      el("h2", el("span", { id: "demo-title" }, say("demo")), " ", el("small", say("demoNote"))),
      el(
        "div.groups",
        group(say("demoCars"), connectors.map(plugButton)),
        group(
          say("demoCards"),
          kinds.map((kind) => button(`tap/${kind}`, word("card", kind))),
        ),
      ),
      el("p.bad", { role: "alert" }, failed && say("demoFailed")),
    );
}
