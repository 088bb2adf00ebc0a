// The latest revision of each alert, and the questions that the panels ask of them.

import { parseTime } from "./times.js";

const SAME_ARRIVAL = 0.5; // a change this close to an event, as a share of its length, is part of it

export class AlertBook {
  version = 0; // grows with every alert, so that a panel knows when it is out of date
  #kinds = new Map();
  #byChannel = null;
  #leads = null;

  /** `kept` is how many of each kind to remember. */
  constructor(kept = Infinity) {
    this.kept = kept;
  }

  add(body) {
    const alerts = this.#of(body.kind);
    if (alerts.get(body.id)?.revision > body.revision) return;
    const members = body.members?.map((member) => ({ ...member, at: parseTime(member.time) }));
    const alert = { ...body, at: parseTime(body.time), members };
    alerts.delete(body.id);
    alerts.set(body.id, alert);
    if (alerts.size > this.kept) alerts.delete(alerts.keys().next().value);
    this.#byChannel = this.#leads = null;
    this.version++;
  }

  get(kind, id) {
    return this.#of(kind).get(id);
  }

  /** The alerts of a kind that have not been retracted, in the order last heard of. */
  standing(kind) {
    return [...this.#of(kind).values()].filter((alert) => !alert.retracted);
  }

  changesOf(channel) {
    if (!this.#byChannel) {
      this.#byChannel = new Map();
      for (const change of this.standing("change")) {
        if (!this.#byChannel.has(change.channel)) this.#byChannel.set(change.channel, []);
        this.#byChannel.get(change.channel).push(change);
      }
    }
    return this.#byChannel.get(channel) ?? [];
  }

  /** The warnings that still await their arrival, soonest first. */
  openWarnings() {
    return this.standing("warning").filter((warning) => warning.status === "open").sort((a, b) => a.at - b.at);
  }

  /** How many milliseconds before an onset its warning came, if one did. A report's onsets know. */
  leadOf({ change_id, lead_time }) {
    this.#leads ??= new Map(this.#cameTrue().map((warning) => [warning.change_id, warning.lead_time]));
    return 1000 * (lead_time ?? this.#leads.get(change_id) ?? 0);
  }

  /** How the warnings have ended, as `showRecord` takes it. */
  record() {
    const outcomes = {};
    for (const { outcome } of this.#of("warning").values()) if (outcome) outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
    const leads = this.#cameTrue().map((warning) => warning.lead_time).sort((a, b) => a - b);
    return { outcomes, lead: 1000 * leads[leads.length >> 1] };
  }

  /** A Map from each channel that is unwell to its latest health alert. */
  faults() {
    return new Map(this.standing("health").filter((alert) => alert.status === "open").map((alert) => [alert.channel, alert]));
  }

  /** Events, and the changes that belong to none, newest first. */
  occurrences(limit) {
    const newest = (alerts) => alerts.sort((a, b) => b.at - a.at).slice(0, limit);
    const events = newest([...this.#of("event").values()]);
    const members = new Set(this.standing("event").flatMap((event) => [...event.members, ...(event.later ?? [])].map((each) => each.change_id)));
    const during = (change) => events.some((event) => !event.retracted && covers(event, change));
    const strays = newest(this.standing("change").filter((change) => !members.has(change.id)));
    return newest([...events, ...strays.filter((change) => !during(change))]);
  }

  #cameTrue() {
    return this.standing("warning").filter((warning) => warning.outcome === "confirmed");
  }

  #of(kind) {
    if (!this.#kinds.has(kind)) this.#kinds.set(kind, new Map());
    return this.#kinds.get(kind);
  }
}

/** Whether a change is a later phase, such as an S wave, on one of an event's channels, or may yet join it. */
function covers(event, change) {
  const since = change.at - event.at;
  const soon = since >= 0 && since <= (1 + SAME_ARRIVAL) * durationOf(event);
  return soon && (event.status === "open" || event.members.some((member) => member.channel === change.channel));
}

/** The onsets of an event or of a lone change, in order. */
export const onsetsOf = (alert) => alert.members ?? [{ channel: alert.channel, at: alert.at, change_id: alert.id }];

export const conditionOf = (fault) => fault.condition.replaceAll("_", " ");

export const durationOf = (alert) => onsetsOf(alert).at(-1).at - alert.at;

/** The times between which to show an occurrence. The report's `signals.py` frames its details alike. */
export function framing(alert, tick) {
  const length = Math.max((tick < 1000 ? 150 : 60) * tick, 2.5 * durationOf(alert));
  return { start: alert.at - 0.25 * length, end: alert.at + 0.75 * length };
}

/** The channels with those of the chosen occurrence first, in order of arrival. */
export function chosenFirst(names, chosen) {
  const shown = new Set(names);
  const first = chosen ? onsetsOf(chosen).map((onset) => onset.channel) : [];
  return [...new Set([...first.filter((name) => shown.has(name)), ...names])];
}

/** A lane's onset marks between two times. That of the chosen occurrence carries its lag. */
export function onsetMarks(book, channel, chosen, start, end) {
  const own = chosen && onsetsOf(chosen).find((onset) => onset.channel === channel);
  const marks = book.changesOf(channel)
    .filter((change) => change.at >= start && change.at <= end && change.id !== own?.change_id)
    .map((change) => ({ time: change.at, lead: book.leadOf({ change_id: change.id }) }));
  return own ? [...marks, { time: own.at, lag: own.at - chosen.at, lead: book.leadOf(own) }] : marks;
}

/** An occurrence's channels, the later ones paler. */
export const litBy = (alert) =>
  new Map(onsetsOf(alert).map(({ channel, at }) => [channel, { time: at, glow: 1 - (0.6 * (at - alert.at)) / (durationOf(alert) || 1) }]));
