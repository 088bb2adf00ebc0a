// The warnings and the channels' health.

import { byId, count, element, percent } from "./common.js";
import { formatDuration, parseTime } from "./times.js";
import { conditionOf, describePeak, describeThreshold, formatAmount } from "./wording.js";

const MAX_LISTED = 40;

/** Thresholds in danger come before expected arrivals, and what is still to come before what is due. */
export function showWarnings(exceedances, warnings, now, short) {
  const open = exceedances.length + warnings.length;
  byId("warning-count").textContent = open ? `${open} open` : "";
  const inTurn = (alerts) => [...alerts.filter(({ at }) => at > now), ...alerts.filter(({ at }) => at <= now)];
  const listed = [...inTurn(exceedances), ...inTurn(warnings)].slice(0, MAX_LISTED);
  const list = byId("warnings");
  // Rows stay while their alerts do, so that a tooltip can be read as the time counts down.
  if (listed.length !== list.children.length || listed.some((alert, k) => list.children[k].alert !== alert)) {
    list.replaceChildren(...listed.map((alert) => Object.assign(warningRow(alert, short), { alert })));
  }
  listed.forEach(({ at, passed, issued, peak_low: low, peak_high: high }, k) => {
    const wait = at - now < 1e5 ? `${((at - now) / 1000).toFixed(1)} s` : formatDuration(at - now);
    list.children[k].children[1].textContent = passed ? "passed" : at > now ? `in ${wait}` : "due";
    // Once a threshold is passed, its peak is seldom forecast anew.
    if (passed) list.children[k].children[3].textContent = low < high ? `${formatDuration(Math.max(1000, now - parseTime(issued)))} old` : "";
  });
}

function warningRow(alert, short) {
  const size = "amplitude" in alert ? `, size ${formatAmount(alert.amplitude, alert.unit, 2)}` : "";
  const [what, detail] = alert.kind === "exceedance" ? [` ${alert.passed ? describeThreshold(alert) : `may pass ${formatAmount(alert.threshold, alert.unit, 6)}`}`, describePeak({ ...alert, unit: "" })]
    : [expectation(alert), `after ${short(alert.leader)}${size}`];
  return element("li", alert.kind,
    element("span", "name", `${short(alert.channel)}${what}`),
    element("span", "figure countdown"),
    element("span", "name muted", detail),
    element("span", "figure muted", percent(alert.probability)),
  );
}

const expectation = ({ phase, direction }) => (phase ?? direction ? ` ${phase ?? direction}` : "");

/** A warning as the band that a lane draws. */
export const expectedBand = (warning) =>
  warning && { low: parseTime(warning.time_low), high: parseTime(warning.time_high), probability: warning.probability };

export function showHealth(faults, channels, warming) {
  const notes = [faults.length ? `${faults.length} of ${count(channels, "channel")} unwell` : "no faults"];
  if (warming.count) notes.push(`${warming.count} warming up`);
  byId("health-note").textContent = channels ? notes.join(", ") : "";
  const row = (channel, state, detail) =>
    Object.assign(element("li", "", element("span", "name", channel), state), { title: detail ?? "" });
  byId("health").replaceChildren(...[
    ...[...faults].reverse().map((fault) => row(fault.channel, element("span", "", conditionOf(fault)), fault.detail)),
    ...warming.names.map((name) => row(name, element("span", "muted", "warming up"), "It cannot raise a change yet.")),
  ].slice(0, MAX_LISTED));
}
