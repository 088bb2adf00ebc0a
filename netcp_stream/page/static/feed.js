// The list of events and lone changes. The chosen one opens to show its onsets.

import { durationOf, onsetsOf } from "./alerts.js";
import { count, element, percent } from "./common.js";
import { onScalp } from "./scalp.js";
import { formatDate, formatDuration, formatMoment } from "./times.js";

const MAX_ONSETS = 200;

export class Feed {
  #items = new Map(); // by id, so that an item is not replaced under the pointer or the focus

  /** `choose(alert)` is called on a click. */
  constructor(list, choose) {
    Object.assign(this, { list, choose });
  }

  /** `tick` says how precise times are. They carry their date unless all are of one day. */
  show(alerts, { book, chosen, short, tick }) {
    const dated = new Set(alerts.map((alert) => formatDate(alert.at))).size > 1;
    const items = new Map(alerts.map((alert) => [alert.id, this.#items.get(alert.id) ?? this.#newItem()]));
    for (const [id, { node }] of this.#items) if (!items.has(id)) node.remove();
    this.#items = items;
    alerts.forEach((alert, index) => {
      const item = items.get(alert.id);
      const open = alert.id === chosen?.id;
      const time = formatMoment(alert.at, tick, dated);
      if (item.alert !== alert || item.open !== open || item.time !== time) fill(Object.assign(item, { alert, open, time }), book, short);
      if (this.list.children[index] !== item.node) this.list.insertBefore(item.node, this.list.children[index] ?? null);
    });
  }

  /** Scroll the list, and not the page, to an alert. */
  reveal(alert) {
    const node = this.#items.get(alert.id)?.node;
    if (node) this.list.scrollTop += node.getBoundingClientRect().top - this.list.getBoundingClientRect().top;
  }

  #newItem() {
    const button = element("button");
    const item = { button, node: element("li", "", button) };
    button.addEventListener("click", () => this.choose(item.alert));
    return item;
  }
}

function fill({ node, button, alert, open, time }, book, short) {
  const [title, detail] = alert.kind === "event" ? describeEvent(alert, book, short) : [alert.channel, describeChange(alert)];
  node.className = [alert.kind, open && "chosen", alert.retracted && "retracted"].filter(Boolean).join(" ");
  button.setAttribute("aria-expanded", open);
  button.replaceChildren(
    element("span", "name", title),
    element("time", "figure muted", time),
    element("span", "name muted", alert.retracted ? "retracted" : detail),
  );
  node.querySelector("ol")?.remove();
  if (open && alert.kind === "event") node.append(listOnsets(alert, book, short));
}

function describeEvent(event, book, short) {
  const size = count(event.members.length, event.stations && !onScalp(event.channel) ? "station" : "channel");
  if (event.common_mode) return [`Common-mode glitch on ${size}`, "all in the same instant, so probably electrical"];
  const order = event.members.slice(0, 8).map((member) => short(member.channel)).join(" → ");
  const warned = event.members.filter((member) => book.leadOf(member)).length;
  const span = durationOf(event) ? `in ${formatDuration(durationOf(event))}` : "at once";
  return [`Event on ${size}`, `${span}${warned ? `, ${warned} warned` : ""}: ${order}`];
}

/** Where an event began and which way it went, for the caption of the map. */
export function describeRoute(event, short) {
  const { origin, route, members } = event;
  const path = `from ${short(members[0].channel)} ${event.status === "open" ? "as far as" : "to"} ${short(members.at(-1).channel)}`;
  const way = route === undefined ? `It ran ${path}.` : `Route ${route}, ${path}.`;
  if (!origin) return way;
  const angle = (degrees, sides) => `${Math.abs(degrees).toFixed(3)}°${sides[+(degrees < 0)]}`;
  const km = (length) => `${Math.abs(length) < 10 ? Number(length.toPrecision(2)) : Math.round(length)} km`;
  const place = "latitude" in origin ? `${angle(origin.latitude, "NS")} ${angle(origin.longitude, "EW")}` : `x ${km(origin.x)}, y ${km(origin.y)}`;
  const size = "magnitude" in event ? `, magnitude ${event.magnitude.toFixed(1)}` : "";
  const doubt = origin.horizontal_error ? ` ±${km(origin.horizontal_error)}` : "";
  return `${way} ★ Origin ${place}${doubt}, ${km(origin.depth)} deep${size}.`;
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
  const rows = onsets.slice(0, MAX_ONSETS).map((onset) => {
    const { channel, at, change_id, phase } = onset;
    const [cause, change] = [causes.get(change_id), book.get("change", change_id)];
    const lead = book.leadOf(onset);
    const why = lead ? `${phase ? `${phase}, ` : ""}warned ${formatDuration(lead)} ahead`
      : cause ? `after ${short(cause.leader)}, ${percent(cause.probability)}`
      : change ? describeChange(change)
      : phase ?? "";
    const lag = at > event.at ? `+${formatDuration(at - event.at)}` : "first";
    return element("li", "", element("span", "figure", lag), element("span", "name", channel), element("span", `name ${lead ? "warned" : "muted"}`, why));
  });
  if (onsets.length > rows.length) rows.push(element("li", "figure muted", `and ${onsets.length - rows.length} more`));
  return element("ol", "", ...rows);
}
