// The list of events and lone changes. The chosen one opens to show its onsets.

import { durationOf, onsetsOf } from "./alerts.js";
import { count, element, formatClock, formatDuration, percent } from "./common.js";

const MAX_ONSETS = 200;

export class Feed {
  #items = new Map(); // by id, so that an item is not replaced under the pointer or the focus

  /** `choose(alert)` is called on a click. */
  constructor(list, choose) {
    Object.assign(this, { list, choose });
  }

  show(alerts, { book, chosen, short }) {
    const items = new Map(alerts.map((alert) => [alert.id, this.#items.get(alert.id) ?? this.#newItem()]));
    for (const [id, { node }] of this.#items) if (!items.has(id)) node.remove();
    this.#items = items;
    alerts.forEach((alert, index) => {
      const item = items.get(alert.id);
      const open = alert.id === chosen?.id;
      if (item.alert !== alert || item.open !== open) fill(Object.assign(item, { alert, open }), book, short);
      if (this.list.children[index] !== item.node) this.list.insertBefore(item.node, this.list.children[index] ?? null);
    });
  }

  #newItem() {
    const button = element("button");
    const item = { button, node: element("li", "", button) };
    button.addEventListener("click", () => this.choose(item.alert));
    return item;
  }
}

function fill({ node, button, alert, open }, book, short) {
  const [title, detail] = alert.kind === "event" ? describeEvent(alert, short) : [alert.channel, describeChange(alert)];
  node.className = [alert.kind, open && "chosen", alert.retracted && "retracted"].filter(Boolean).join(" ");
  button.setAttribute("aria-expanded", open);
  button.replaceChildren(
    element("span", "name", title),
    element("time", "figure muted", formatClock(alert.at, 2)),
    element("span", "name muted", alert.retracted ? "retracted" : detail),
  );
  node.querySelector("ol")?.remove();
  if (open && alert.kind === "event") node.append(listOnsets(alert, book, short));
}

function describeEvent(event, short) {
  const size = count(event.members.length, event.stations ? "station" : "channel");
  if (event.common_mode) return [`Common-mode glitch on ${size}`, "all in the same instant, so probably electrical"];
  const order = event.members.slice(0, 8).map((member) => short(member.channel)).join(" → ");
  return [`Event on ${size}`, `in ${formatDuration(durationOf(event))}: ${order}`];
}

function describeChange({ what, direction, size, probability, phase }) {
  if (what === "onset") return `${phase ? `${phase} ` : ""}onset, ${percent(probability)}`;
  const figure = Number(Math.abs(size).toPrecision(2)).toLocaleString("en");
  const amount = size == null ? "" : ["level", "slope", "spike"].includes(what) ? `${figure} σ` : `×${figure}`;
  return `${[what ?? "change", direction, amount].filter(Boolean).join(" ")}, ${percent(probability)}`;
}

function listOnsets(event, book, short) {
  const causes = new Map(book.standing("lead_lag").map((claim) => [claim.change_id, claim]));
  const onsets = onsetsOf(event);
  const rows = onsets.slice(0, MAX_ONSETS).map(({ channel, at, change_id }) => {
    const [cause, change] = [causes.get(change_id), book.get("change", change_id)];
    const why = cause ? `after ${short(cause.leader)}, ${percent(cause.probability)}` : change ? describeChange(change) : "";
    const lag = at > event.at ? `+${formatDuration(at - event.at)}` : "first";
    return element("li", "", element("span", "figure", lag), element("span", "name", channel), element("span", "name muted", why));
  });
  if (onsets.length > rows.length) rows.push(element("li", "figure muted", `and ${onsets.length - rows.length} more`));
  return element("ol", "", ...rows);
}
