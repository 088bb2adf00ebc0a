// The latest revision of each alert, and the questions that the panels ask of them.

import { groupBy } from "./common.js";
import { formatDuration, parseTime } from "./times.js";

const LIKELY = 0.5;
const SAME_SHAKING = 30_000; // A threshold that is passed this soon after an event is shown with it.

/** The id of the oldest that has ended. An open one has no news for as long as its fault lasts. */
function leastMissed(alerts) {
  for (const [id, { status }] of alerts) if (status !== "open") return id;
  return alerts.keys().next().value;
}

export class AlertBook {
  #kinds = new Map();
  #derived = new Map(); // answers that hold until the next alert

  /** `kept` is how many of each kind to remember. */
  constructor(kept = Infinity) {
    this.kept = kept;
  }

  /** An exceedance keeps its `alarm`: the first revision that called it likely, before it was passed. */
  add(body) {
    const alerts = this.#of(body.kind);
    const known = alerts.get(body.id);
    const isAlarm = body.passed === false && body.probability >= LIKELY && !(known?.alarm?.revision <= body.revision);
    const alarm = body.alarm ?? (isAlarm ? body : known?.alarm);
    const isNews = !(known?.revision >= body.revision);
    if (!isNews && alarm === known.alarm) return;
    const members = body.members?.map((member) => ({ ...member, at: parseTime(member.time) }));
    alerts.delete(body.id);
    alerts.set(body.id, { ...(isNews ? { ...body, at: parseTime(body.time), members } : known), alarm });
    if (alerts.size > this.kept) alerts.delete(leastMissed(alerts));
    this.#derived.clear();
  }

  find(id) {
    for (const alerts of this.#kinds.values()) if (alerts.has(id)) return alerts.get(id);
  }

  /** In the order last heard of. */
  all(kind) {
    return [...this.#of(kind).values()];
  }

  standing(kind) {
    return this.all(kind).filter((alert) => !alert.retracted);
  }

  /** Those that have not ended, soonest first. */
  open(kind) {
    return this.standing(kind).filter((alert) => alert.status === "open").sort((a, b) => a.at - b.at);
  }

  on(channel, kind) {
    return this.#derive(kind, () => groupBy(this.standing(kind), (alert) => alert.channel)).get(channel) ?? [];
  }

  /** Those of an incident's alerts that are at hand. */
  partsOf(incident) {
    return incident.alerts.map((id) => this.find(id)).filter((alert) => alert && !alert.retracted);
  }

  /** The earthquake that gives an incident its magnitude. */
  earthquakeOf(incident) {
    const sized = incident.magnitude === undefined ? [] : this.partsOf(incident).filter((part) => "magnitude" in part);
    return sized.sort((a, b) => b.magnitude - a.magnitude)[0];
  }

  /** How many milliseconds before an onset its warning came, if one did. A report's onsets know. */
  leadOf({ change_id, lead_time }) {
    const leads = this.#derive("leads", () => new Map(this.#cameTrue().map((warning) => [warning.change_id, warning.lead_time])));
    return 1000 * (lead_time ?? leads.get(change_id) ?? 0);
  }

  /** How the warnings have ended, as `showRecord` takes it. */
  record() {
    const outcomes = {};
    for (const { outcome } of this.all("warning")) if (outcome) outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
    const leads = this.#cameTrue().map((warning) => warning.lead_time).sort((a, b) => a - b);
    return { outcomes, lead: 1000 * leads[leads.length >> 1] };
  }

  #cameTrue() {
    return this.standing("warning").filter((warning) => warning.outcome === "confirmed");
  }

  #derive(key, make) {
    if (!this.#derived.has(key)) this.#derived.set(key, make());
    return this.#derived.get(key);
  }

  #of(kind) {
    if (!this.#kinds.has(kind)) this.#kinds.set(kind, new Map());
    return this.#kinds.get(kind);
  }
}

/** The channels that an alert is about, the first or likeliest first. */
export const channelsOf = (alert) => alert.suspects ?? alert.members?.map((member) => member.channel) ?? [alert.channel];

export const durationOf = (alert) => (alert.members?.at(-1).at ?? alert.at) - alert.at;

/** An event's members in order, in groups that came in the same tick. Within a group no order is known. */
export function stepsOf({ members }, tick) {
  const steps = [];
  for (const member of members) {
    const apart = member.at - steps.at(-1)?.[0].at;
    if (apart <= tick / 2 || Math.floor(member.at / tick) === Math.floor((member.at - apart) / tick)) steps.at(-1).push(member);
    else steps.push([member]);
  }
  return steps;
}

/** How long after an event's first onset one of its members came, in words. */
export function lagOf(member, event, tick) {
  const [first] = stepsOf(event, tick);
  return !first.includes(member) ? `+${formatDuration(member.at - event.at)}` : first.length > 1 ? "tied" : "first";
}

/** What to draw when an alert is chosen: itself, or an incident's earthquake. */
export const focusOf = (book, alert) => (alert?.kind === "incident" && book.earthquakeOf(alert)) || alert;

/** The times between which to show an alert. The report's `signals.py` frames its details alike. */
export function framing(book, alert, tick, now = -Infinity) {
  const reach = alert.at + Math.max(SAME_SHAKING, 2.5 * durationOf(alert));
  const parts = alert.kind === "incident" ? book.partsOf(alert)
    : alert.members?.flatMap(({ channel }) => book.on(channel, "exceedance")).filter(({ at }) => at >= alert.at && at <= reach) ?? [];
  const lasts = ({ kind }) => kind === "exceedance" || kind === "health";
  const isOpen = (part) => part.status === "open" && (lasts(part) || part.kind === "incident");
  const endOf = (part) =>
    isOpen(part) ? Math.max(now, parseTime(part.issued) + 1000 * (part.horizon ?? 0))
    : lasts(part) ? parseTime(part.issued)
    : part.kind === "change" || part.members ? part.at + durationOf(part)
    : -Infinity;
  const first = Math.min(alert.at, alert.kind === "exceedance" ? parseTime(alert.first_issued) : Infinity);
  const last = Math.max(first, ...[alert, ...parts].map(endOf));
  let length = Math.max(1000, (tick < 1000 ? 150 : 60) * tick, 2.5 * durationOf(alert), 1.5 * (last - first));
  // While it lasts, the frame grows in steps and does not creep.
  if ([alert, ...parts].some(isOpen)) length = 1.25 ** Math.ceil(Math.log(length) / Math.log(1.25));
  return { start: first - 0.25 * length, end: first + 0.75 * length };
}

/** The channels with those of the alert in focus first. */
export function focusFirst(names, focus) {
  const shown = new Set(names);
  return [...new Set([...(focus ? channelsOf(focus) : []).filter((name) => shown.has(name)), ...names])];
}

/** A lane's onset marks between two times. That of the event in focus carries its `lag`, in words. */
export function onsetMarks(book, channel, focus, tick, { start, end }) {
  const own = focus?.members?.find((member) => member.channel === channel);
  const marks = book.on(channel, "change")
    .filter((change) => change.at >= start && change.at <= end && change.id !== own?.change_id)
    .map((change) => ({ time: change.at, lead: book.leadOf({ change_id: change.id }) }));
  return own ? [...marks, { time: own.at, lag: lagOf(own, focus, tick), lead: book.leadOf(own) }] : marks;
}

/** An alert's channels, the later or less suspect ones paler. Those in one tick get one time. */
export function litBy(alert, tick) {
  const steps = alert.members ? stepsOf(alert, tick) : channelsOf(alert).map((channel) => [{ channel, at: alert.at }]);
  const lateness = (step, k) => (alert.ranks ? (alert.ranks[k] - 1) / alert.ranks.at(-1) : (step[0].at - alert.at) / (durationOf(alert) || 1));
  return new Map(steps.flatMap((step, k) => step.map(({ channel }) => [channel, { time: step[0].at, glow: 1 - 0.6 * lateness(step, k) }])));
}
