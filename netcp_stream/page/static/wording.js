// Alerts and values in words.

import { durationOf, stepsOf } from "./alerts.js";
import { count, groupBy, percent } from "./common.js";
import { onScalp } from "./scalp.js";
import { formatDuration, formatMoment, formatPeriod, parseTime } from "./times.js";

const NAMES_LISTED = 3;
const FAST_TICK = 1000; // With slower readings, a storm too reaches every gauge in the same one.

/** To so many significant figures. */
export function formatValue(value, figures = 3) {
  const rounded = Number(value.toPrecision(Math.max(1, Math.min(figures, 15))));
  const isPlain = !rounded || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e7);
  return (isPlain ? `${rounded}` : rounded.toExponential()).replace(/^-/, "−");
}

/** The figures that it takes for a difference of `step` to show in a value. */
export const figuresFor = (value, step) =>
  value && step ? Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(step)) + 1 : 6;

export const withUnit = (text, unit) => (unit ? `${text} ${unit.replace("/s2", "/s²")}` : text);

export const formatAmount = (value, unit, figures) => withUnit(formatValue(value, figures), unit);

export const conditionOf = (fault) => fault.condition.replaceAll("_", " ");

function listNames(names, conjunction) {
  if (names.length > NAMES_LISTED) return `${names.slice(0, NAMES_LISTED - 1).join(", ")} ${conjunction} ${names.length - NAMES_LISTED + 1} others`;
  return names.length > 1 ? `${names.slice(0, -1).join(", ")} ${conjunction} ${names.at(-1)}` : names[0];
}

/** Suspects that are tied are given no order. */
export function describeSuspects({ suspects, ranks }, short) {
  const groups = [...groupBy(suspects.map(short), (name, k) => ranks[k]).values()];
  return `Look first at ${groups.slice(0, NAMES_LISTED).map((tied) => listNames(tied, "or")).join(", then ")}`;
}

const describeMagnitude = ({ magnitude, magnitude_error: error }) => `M${magnitude.toFixed(1)}${error ? `\u00a0±${error.toFixed(1)}` : ""}`;

/** An incident's magnitude and origin time, or else its rarity. */
export function describeStakes(incident, { book, tick }) {
  const quake = book.earthquakeOf(incident) ?? incident;
  return [
    "magnitude" in quake && describeMagnitude(quake),
    quake.origin && `origin ${formatMoment(parseTime(quake.origin.time), Math.max(tick, 100))}`,
    !("magnitude" in quake) && incident.return_period && `As rare as once in ${formatPeriod(1000 * incident.return_period)}`,
  ].filter(Boolean).join(" · ");
}

/** A title and a line of detail. */
export function describeEvent(event, { book, short, tick }) {
  const size = count(event.members.length, event.stations && tick < FAST_TICK && !onScalp(event.channel) ? "station" : "channel");
  if (event.common_mode && tick < FAST_TICK) return [`Common-mode glitch on ${size}`, "all in the same instant"];
  const steps = stepsOf(event, tick);
  const title = `${"magnitude" in event ? `M${event.magnitude.toFixed(1)}` : event.distant ? "Distant event" : "Event"} on ${size}`;
  const order = steps.slice(0, 8).map((step) => step.map((member) => short(member.channel)).join(", ")).join(" → ");
  const warned = event.members.filter((member) => book.leadOf(member)).length;
  const span = steps.length > 1 ? `in ${formatDuration(durationOf(event))}` : "at once";
  return [title, `${span}${warned ? `, ${warned} warned` : ""}: ${order}`];
}

export function describeStart(event, { short, tick }) {
  const [first, second] = stepsOf(event, tick);
  return second ? `from ${listNames(first.map((member) => short(member.channel)), "and")}` : "at once";
}

/** Where an event began and which way it went, for the caption of the map. */
export function describeRoute(event, { short, tick }) {
  const { origin, route } = event;
  const steps = stepsOf(event, tick).map((step) => listNames(step.map((member) => short(member.channel)), "and"));
  const path = `from ${steps[0]} ${event.status === "open" ? "as far as" : "to"} ${steps.at(-1)}`;
  const way = steps.length === 1 || event.common_mode ? "Its channels changed at once, so it shows no direction."
    : route === undefined ? `It ran ${path}.`
    : `Route ${route}, ${path}.`;
  if (!origin) return way;
  const angle = (degrees, sides) => `${Math.abs(degrees).toFixed(3)}°${sides[+(degrees < 0)]}`;
  const km = (length) => `${Math.abs(length) < 10 ? Number(length.toPrecision(2)) : Math.round(length)} km`;
  const place = "latitude" in origin ? `${angle(origin.latitude, "NS")} ${angle(origin.longitude, "EW")}` : `x ${km(origin.x)}, y ${km(origin.y)}`;
  const doubt = origin.horizontal_error ? ` ±${km(origin.horizontal_error)}` : "";
  const when = formatMoment(parseTime(origin.time), Math.max(tick, 100));
  return `${way} ★\u00a0Origin ${place}${doubt}, ${km(origin.depth)} deep, at ${when}${"magnitude" in event ? `, ${describeMagnitude(event)}` : ""}.`;
}

/** In the channel's own units, where the change has a size in them. */
export function describeChange({ what, direction, size, shift, amplitude, unit, clipped, probability, phase }) {
  const swing = amplitude === undefined ? "" : `${clipped ? "over " : ""}${formatAmount(amplitude, unit, 2)}`;
  if (what === "onset") return `${phase ?? "onset"}, ${swing || percent(probability)}`;
  if (!what) return `change, ${percent(probability)}`;
  if (shift) return `${what} ${direction} by ${formatAmount(Math.abs(shift), unit)}`;
  if (swing && what !== "variance") return `${what} ${direction}, ${swing}`;
  return `${what} ${direction} ${["level", "slope", "spike"].includes(what) ? `${formatValue(size, 2)} σ` : `×${formatValue(size, 2)}`}`;
}

export const describeThreshold = ({ direction, threshold, unit }) => `${direction === "up" ? "over" : "under"} ${formatAmount(threshold, unit, 6)}`;

/** With its 90% interval while it is a forecast. */
export function describePeak({ direction, threshold, peak, peak_low: low, peak_high: high, unit }) {
  const figures = Math.max(low < high ? 2 : 3, figuresFor(peak, high - low || Math.abs(peak - threshold) || peak) + 1);
  const interval = low < high ? ` (${formatValue(low, figures)} to ${formatValue(high, figures)})` : "";
  return `${direction === "up" ? "peak" : "trough"} ${formatAmount(peak, unit, figures)}${interval}`;
}

export function describeExceedance(alert) {
  const { passed, status, outcome, lead_time: lead } = alert;
  if (passed) return `${describeThreshold(alert)}, ${describePeak(alert)}, ${lead > 0 ? `warned ${formatDuration(1000 * lead)} ahead` : "not warned"}`;
  if (status === "open") return `${percent(alert.probability)} likely to go ${describeThreshold(alert)}, ${describePeak(alert)}`;
  return `${outcome === "expired" ? "did not go" : "was not seen to go"} ${describeThreshold(alert)}`;
}

export function describeFault(fault) {
  const lasted = formatDuration(Math.max(0, parseTime(fault.issued) - fault.at));
  return fault.status === "open" ? `${conditionOf(fault)}, and still is` : `${conditionOf(fault)} for ${lasted}, ${fault.status}`;
}
