// The warnings and the channels' health.

import { conditionOf } from "./alerts.js";
import { byId, count, element, percent } from "./common.js";
import { formatDuration, parseTime } from "./times.js";

const MAX_LISTED = 40;

export function showWarnings(warnings, now, short) {
  byId("warning-count").textContent = warnings.length ? count(warnings.length, "open warning") : "";
  const [coming, due] = [warnings.filter(({ at }) => at > now), warnings.filter(({ at }) => at <= now)];
  byId("warnings").replaceChildren(...[...coming, ...due].slice(0, MAX_LISTED).map((warning) => {
    const left = warning.at - now;
    const bar = element("progress");
    bar.value = Math.max(0, Math.min(1, left / (1000 * warning.lag || 1)));
    const wait = left < 1e5 ? `${(left / 1000).toFixed(1)} s` : formatDuration(left);
    return element("li", "",
      element("span", "name", short(warning.channel), element("span", "muted", `${expectation(warning)} after ${short(warning.leader)}`)),
      bar,
      element("span", "figure countdown", left > 0 ? `in ${wait}` : "due"),
      element("span", "figure muted", percent(warning.probability)),
    );
  }));
}

const expectation = ({ phase, direction }) => (phase ?? direction ? ` ${phase ?? direction}` : "");

/** A warning as the band that a lane draws. */
export const expectedBand = (warning) =>
  warning && { low: parseTime(warning.time_low), high: parseTime(warning.time_high), probability: warning.probability };

export function showHealth(faults, channels, warming) {
  const notes = [faults.size ? `${faults.size} of ${count(channels, "channel")} unwell` : "no faults"];
  if (warming.count) notes.push(`${warming.count} warming up`);
  byId("health-note").textContent = channels ? notes.join(", ") : "";
  const row = (channel, state, detail) =>
    Object.assign(element("li", "", element("span", "name", channel), state), { title: detail ?? "" });
  byId("health").replaceChildren(...[
    ...[...faults.values()].reverse().map((fault) => row(fault.channel, element("span", "", conditionOf(fault)), fault.detail)),
    ...warming.names.map((name) => row(name, element("span", "muted", "warming up"), "It cannot raise a change yet.")),
  ].slice(0, MAX_LISTED));
}
