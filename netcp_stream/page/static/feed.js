// The lists of incidents, events, changes and sensor faults. The chosen one opens to show its parts.

import { lagOf } from "./alerts.js";
import { addressOf, count, element, groupBy, percent } from "./common.js";
import { formatDate, formatDuration, formatMoment } from "./times.js";
import { describeChange, describeEvent, describeExceedance, describeFault, describeStakes, describeStart, describeSuspects } from "./wording.js";

export const TABS = { incident: "Incidents", event: "Events", change: "Changes", health: "Faults" };
const MAX_ONSETS = 200;
const MAX_PARTS = { exceedance: 50, event: 8, change: 20 }; // of an incident, in this order

export class Feed {
  picked = null; // the tab that the user asked for. Until then, it is the first that holds anything.
  #items = new Map(); // by id, so that an item is not replaced under the pointer or the focus
  #tabs = new Map();

  /** A click calls `page.choose(alert)`, `page.look(part)` or, on a tab, `page.refresh()`. */
  constructor(tabs, list, page) {
    Object.assign(this, { list, page });
    for (const [kind, name] of Object.entries(TABS)) {
      const button = Object.assign(element("button", "", name), { id: `${kind}-tab`, role: "tab" });
      button.addEventListener("click", () => {
        [this.picked, list.scrollTop] = [kind, 0];
        page.refresh();
      });
      this.#tabs.set(kind, tabs.appendChild(button));
    }
  }

  /** `lists` has each tab's alerts. Times carry their date unless all are of the day of `now`. */
  show(lists, now) {
    const { chosen, focus, tick } = this.page;
    this.tab = this.picked ?? (chosen?.kind in TABS ? chosen.kind : null) ?? Object.keys(TABS).find((kind) => lists[kind].length) ?? "incident";
    for (const [kind, button] of this.#tabs) {
      button.ariaSelected = kind === this.tab;
      const open = kind === "event" ? 0 : lists[kind].filter((alert) => alert.status === "open").length;
      button.dataset.open = open || "";
    }
    const alerts = lists[this.tab];
    this.list.dataset.empty = `No ${TABS[this.tab].toLowerCase()}.`;
    const dated = new Set([...alerts.map((alert) => alert.at), now ?? alerts[0]?.at ?? 0].map(formatDate)).size > 1;
    const items = new Map(alerts.map((alert) => [alert.id, this.#items.get(alert.id) ?? this.#newItem()]));
    for (const [id, { node }] of this.#items) if (!items.has(id)) node.remove();
    this.#items = items;
    alerts.forEach((alert, index) => {
      const item = items.get(alert.id);
      const isChosen = alert.id === chosen?.id;
      const time = formatMoment(alert.at, alert.kind === "incident" ? Math.max(tick, 1000) : tick, dated);
      const parts = alert.kind === "incident" ? this.page.book.partsOf(alert) : [];
      const shown = [alert, isChosen && focus, time, this.page.short, ...parts];
      if (shown.length !== item.shown.length || shown.some((each, k) => each !== item.shown[k])) this.#fill(item, shown, parts);
      if (this.list.children[index] !== item.node) this.list.insertBefore(item.node, this.list.children[index] ?? null);
    });
  }

  /** Scroll the list, and not the page, to an alert whose top is out of sight. */
  reveal(alert) {
    const node = this.#items.get(alert.id)?.node;
    const offset = node?.getBoundingClientRect().top - this.list.getBoundingClientRect().top;
    if (offset < 0 || offset > this.list.clientHeight - 80) this.list.scrollTop += offset;
  }

  #newItem() {
    const button = element("button");
    const item = { button, node: element("li", "", button), shown: [] };
    button.addEventListener("click", () => this.page.choose(item.shown[1] ? null : item.shown[0]));
    return item;
  }

  #fill(item, shown, parts) {
    const [{ node, button }, [alert, focus, time], { page }] = [Object.assign(item, { shown }), shown, this];
    node.className = [alert.kind, alert.severity, alert.status, focus && "chosen", alert.retracted && "retracted"].filter(Boolean).join(" ");
    button.ariaExpanded = Boolean(focus);
    const [title, ...lines] = linesOf(alert, page);
    button.replaceChildren(title, element("time", "figure muted", time), ...lines);
    while (button.nextSibling) button.nextSibling.remove();
    if (focus && alert.kind === "event") node.append(listOnsets(alert, page));
    if (focus && alert.kind === "incident") node.append(listParts(parts, page));
    if (focus) node.append(Object.assign(element("a", "address", `Link to this ${alert.kind === "health" ? "fault" : alert.kind}`), { href: addressOf(alert) }));
  }
}

function linesOf(alert, page) {
  if (alert.kind === "incident") {
    const state = alert.status === "open" ? "open" : alert.routine ? "marked as routine" : "over";
    const notes = [alert.suspects.length > 1 && describeSuspects(alert, page.short), describeStakes(alert, page)].filter(Boolean);
    return [
      element("span", "name", element("b", "severity", alert.severity), ` · ${state}`),
      element("span", "summary", alert.summary.replaceAll("/s2", "/s²")),
      ...notes.map((note) => element("span", "muted", note)),
    ];
  }
  const [title, detail] = alert.kind === "event" ? describeEvent(alert, page)
    : [alert.channel, alert.kind === "health" ? describeFault(alert) : describeChange(alert)];
  return [element("span", "name", title), element("span", "name muted", alert.retracted ? "retracted" : detail)];
}

const more = (n, noun) => element("li", "muted", `and ${count(n, `more ${noun}`)}`);

/** An incident's alerts. A click on one shows it in the signals. */
function listParts(parts, page) {
  const byKind = groupBy(parts, (part) => part.kind);
  const rows = Object.entries(MAX_PARTS).flatMap(([kind, most]) => {
    const own = (byKind.get(kind) ?? []).sort((a, b) => (b.magnitude ?? -9) - (a.magnitude ?? -9) || a.at - b.at);
    return [...own.slice(0, most).map((part) => partRow(part, page)), ...(own.length > most ? [more(own.length - most, kind)] : [])];
  });
  return element("ul", "parts", ...rows);
}

function partRow(part, page) {
  const [name, detail] = part.kind === "event" ? [describeEvent(part, page)[0], "magnitude" in part ? "" : describeStart(part, page)]
    : [page.short(part.channel), part.kind === "exceedance" ? describeExceedance(part) : describeChange(part)];
  const time = formatMoment(part.at, Math.max(page.tick, 100)).replace(/^\d{4}-(?=.* )/, "");
  const button = element("button", "", element("time", "figure muted", time), element("span", "", element("b", "", name), ` ${detail}`));
  button.ariaCurrent = part.id === page.focus.id;
  button.addEventListener("click", () => page.look(part));
  return element("li", part.passed ? "passed" : `of-${part.kind}`, button);
}

function listOnsets(event, { book, short, tick }) {
  const causes = new Map(book.standing("lead_lag").map((claim) => [claim.change_id, claim]));
  const rows = event.members.slice(0, MAX_ONSETS).map((onset) => {
    const [cause, change, lead] = [causes.get(onset.change_id), book.find(onset.change_id), book.leadOf(onset)];
    const why = lead ? `warned ${formatDuration(lead)} ahead` : cause ? `after ${short(cause.leader)}, ${percent(cause.probability)}` : "";
    const what = [change ? describeChange(change) : onset.phase, why].filter(Boolean).join(", ");
    return element("li", "",
      element("span", "figure", lagOf(onset, event, tick)),
      element("span", "name", short(onset.channel)),
      element("span", lead ? "warned" : "muted", what),
    );
  });
  if (event.members.length > rows.length) rows.push(more(event.members.length - rows.length, "onset"));
  return element("ol", "", ...rows);
}
