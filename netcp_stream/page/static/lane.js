// Draws one channel's lane: its trace or its picks on a scale, with thresholds, forecasts and marks.

import { fitText, haloText, palette, setFont } from "./common.js";
import { contentOf, linearScale, logScale } from "./strips.js";
import { parseTime } from "./times.js";
import { describePeak, figuresFor, formatValue, withUnit } from "./wording.js";

export const SCALED_HEIGHT = 48; // A lower lane has no room for a scale.
const NAME_WIDTH = 68; // pixels that a station's name takes where it lies over its lane
const CROWDED = 24; // pixels between a lane's marks, on average, below which they are drawn faintly
const NARROWEST_FORECAST = 6; // pixels

export function clipTo(pen, left, top, width, height) {
  pen.beginPath();
  pen.rect(left, top, width, height);
  pen.clip();
}

/**
 * `lane` is `{strip, earlier, scale, onsets, exceedances, expected, outages, note, fault}`, of which any
 * may be absent. `outages` are the spans in which it could not raise a change, as `{start, end, label}`.
 * Returns what is drawn, for the readout.
 */
export function drawLane(frame, top, name, lane) {
  const { pen, gutter, plotWidth, laneHeight } = frame;
  const { strip, onsets = [], expected, outages = [], scale: { unit, limits = [], swings } = {} } = lane;
  const band = Math.min(16, Math.round(laneHeight * 0.16)); // the probability's share of the lane
  const { points, picks } = contentOf(lane, frame, plotWidth);
  const forecasts = forecastsIn(frame, lane.exceedances ?? []);
  const isSwing = swings && Boolean(unit || limits.length);
  const axis = points.length ? linearScale(points, limits, forecasts, isSwing) : laneHeight >= SCALED_HEIGHT ? logScale(picks, limits, forecasts) : null;
  const [head, foot] = [top + 6, top + laneHeight - band - 2];
  const plot = { ...frame, head, foot, axis, y: (value) => foot - (foot - head) * axis.share(value) };
  pen.fillStyle = palette.rule;
  pen.fillRect(0, top + laneHeight - 1, gutter + plotWidth + 20, 1);
  pen.save();
  clipTo(pen, gutter, top, plotWidth, laneHeight);
  if (expected) drawExpected(frame, top, expected);
  for (const forecast of axis ? forecasts : []) drawForecast(plot, forecast);
  for (const limit of axis ? limits : []) drawLimit(plot, limit, isSwing && points.length);
  if (points.length) drawTrace(plot, points);
  else if (strip?.picks && !lane.earlier?.outline) drawPicks(plot, picks);
  for (const outage of outages) if (outage.end > frame.start && outage.start < frame.end) drawOutage(frame, top, outage);
  if (strip) drawProbability(frame, top + laneHeight - 1, band, strip);
  const faint = faintness(onsets.length, plotWidth) * (picks.length ? 0.3 : 0.6);
  for (const onset of onsets) drawOnset(frame, top, onset, faint);
  pen.globalAlpha = 1;
  if (axis && forecasts.length) labelForecast(plot, forecasts[0]);
  pen.restore();
  if (axis && gutter) labelScale(plot, unit);
  labelLane(plot, top, name, lane);
  return { points, picks, axis, unit, note: lane.note };
}

/** An open exceedance's forecast, or the one that raised the alarm, from when it was made to its horizon. */
function forecastsIn({ x, start, end }, exceedances) {
  return exceedances.flatMap((alert) => {
    const isCurrent = alert.status === "open" && alert.peak_low < alert.peak_high;
    const forecast = isCurrent ? alert : alert.alarm;
    if (!forecast) return [];
    const from = parseTime(forecast.issued);
    const to = from + 1000 * forecast.horizon;
    return to > start && from < end && x(to) - x(from) >= NARROWEST_FORECAST ? [{ ...forecast, from, to, isCurrent }] : [];
  }).sort((a, b) => b.isCurrent - a.isCurrent || a.from - b.from);
}

const endsOf = ({ low, high, step }) => [low, high].map((end) => formatValue(end, figuresFor(end, step)));

/** On a phone the name lies over the plot, and the ends of the scale follow it. */
function labelLane({ pen, gutter, laneHeight, axis }, top, name, { note, fault, scale }) {
  const [left, middle] = gutter ? [12, top + laneHeight / 2 - 1] : [6, top + 9];
  setFont(pen, gutter ? 12 : 10, palette.text, "left", 600);
  const fitted = fitText(pen, name, (gutter || 190) - 16);
  const after = left + pen.measureText(fitted).width + 6;
  haloText(pen, fitted, left, middle);
  setFont(pen, 10, palette.muted);
  if (axis && !gutter) haloText(pen, withUnit([...new Set(endsOf(axis))].join(" to "), scale?.unit), after, middle);
  setFont(pen, 11, fault ? palette.fault : palette.muted, "left", fault ? 600 : 400);
  if (note) haloText(pen, note, ...(gutter ? [gutter + 8, top + 10] : axis ? [left, middle + 14] : [after, middle]));
}

function labelScale({ pen, gutter, head, foot, axis }, unit) {
  const [low, high] = endsOf(axis);
  setFont(pen, 10, palette.muted, "right");
  pen.fillText(withUnit(high, unit), gutter - 7, head + 2);
  if (high === low) return;
  pen.fillText(low, gutter - 7, foot);
  pen.fillStyle = palette.edge;
  pen.fillRect(gutter - 1, head, 1, foot - head);
  for (const end of [head, foot - 1]) pen.fillRect(gutter - 4, end, 3, 1);
}

/** A dashed line, or an arrow towards one that is off the scale. */
function drawLimit({ pen, gutter, plotWidth, head, foot, axis, y }, limit, isMirrored) {
  const [isAbove, isBelow] = [limit > axis.high + 1e-2 * axis.step, limit < axis.low - 1e-2 * axis.step];
  const right = gutter + plotWidth - 4;
  setFont(pen, 10, palette.alarm, "right", 600);
  if (isAbove || isBelow) return haloText(pen, `${isAbove ? "↑" : "↓"} ${formatValue(limit, 6)}`, right, isAbove ? head + 2 : foot);
  Object.assign(pen, { strokeStyle: palette.alarm, lineWidth: 1, globalAlpha: 0.7 });
  pen.setLineDash([5, 4]);
  pen.beginPath();
  for (const level of isMirrored ? [limit, -limit] : [limit]) {
    pen.moveTo(gutter, Math.round(y(level)) + 0.5);
    pen.lineTo(gutter + plotWidth, Math.round(y(level)) + 0.5);
  }
  pen.stroke();
  pen.setLineDash([]);
  pen.globalAlpha = 1;
  haloText(pen, formatValue(limit, 6), right, Math.max(head + 1, y(limit) - 6));
}

/** A band for the 90% interval of the peak, as far as the scale goes, and a line at its median. */
function drawForecast({ pen, x, y, head, foot }, { from, to, peak, peak_low: low, peak_high: high }) {
  const top = Math.max(y(high), head - 5);
  Object.assign(pen, { fillStyle: palette.warning, globalAlpha: 0.2 });
  pen.fillRect(x(from), top, x(to) - x(from), Math.min(y(low), foot) - top);
  pen.globalAlpha = 1;
  pen.fillRect(x(from), y(peak) - 1, x(to) - x(from), 2);
}

/** Beside the band, if there is room on either side. */
function labelForecast({ pen, x, y, gutter, plotWidth, head }, forecast) {
  const text = `forecast ${describePeak({ ...forecast, unit: "" })}`;
  setFont(pen, 10, palette.warning, "left", 600);
  const { width } = pen.measureText(text);
  const [least, most] = gutter ? [gutter + 4, gutter + plotWidth - 40] : [2.5 * NAME_WIDTH, plotWidth - 40];
  const left = [x(forecast.from) - 5 - width, x(forecast.to) + 5].find((each) => each >= least && each + width <= most);
  if (left !== undefined) haloText(pen, text, left, Math.max(head + 2, y(forecast.peak) - 16));
}

const faintness = (marks, width) => Math.max(0.15, Math.min(1, width / CROWDED / marks));

function drawOutage({ pen, x, laneHeight, gutter }, top, { start, end, label }) {
  const [left, right] = [Math.max(x(start), gutter), x(end)];
  Object.assign(pen, { fillStyle: palette.fault, globalAlpha: 0.14 });
  pen.fillRect(left, top, Math.max(2, right - left), laneHeight - 1);
  pen.globalAlpha = 1;
  setFont(pen, 10, palette.fault, "left", 600);
  if (gutter && right - left > pen.measureText(label).width + 12) haloText(pen, label, left + 6, top + 8);
}

function drawTrace({ pen, x, y }, points) {
  pen.beginPath();
  let [previous, level] = [-Infinity, 0];
  for (const { time, low, high, join } of points) {
    const [near, far] = level > (low + high) / 2 ? [high, low] : [low, high];
    if (time - previous > join) pen.moveTo(x(time) - 0.5, y(near));
    pen.lineTo(x(time), y(near));
    if (far !== near) pen.lineTo(x(time), y(far));
    [previous, level] = [time, far];
  }
  // A hairline is many times quicker to draw than anything wider.
  Object.assign(pen, { strokeStyle: palette.trace, lineWidth: devicePixelRatio > 1 ? 0.75 : 1, lineJoin: "bevel" });
  pen.stroke();
}

/** A line while the channel watches, and a pin for each onset: as tall as its amplitude, or else as it is likely. */
function drawPicks({ pen, x, y, start, end, now, plotWidth, head, foot, axis }, picks) {
  pen.fillStyle = palette.edge;
  pen.fillRect(x(start), Math.round(foot), x(Math.min(now, end)) - x(start), 1);
  setFont(pen, 10, palette.trace);
  const alpha = (pen.globalAlpha = Math.max(axis ? 0.6 : 0, faintness(picks.length, plotWidth)));
  picks.forEach(({ time, percent, phase, amplitude }, k) => {
    const tip = !axis ? foot - ((foot - head) * percent) / 100 : amplitude > 0 ? y(amplitude) : foot - 2;
    const [before, after] = [x(time) - x(picks[k - 1]?.time ?? -Infinity), x(picks[k + 1]?.time ?? Infinity) - x(time)];
    pen.fillRect(x(time) - 0.5, tip, 1, foot - tip);
    if (alpha === 1) pen.fillRect(x(time) - 2, tip - 2, 4, 4);
    if (phase && alpha === 1 && before > 6 && after > 6 + pen.measureText(phase).width) pen.fillText(phase, x(time) + 4, tip + 1);
  });
  pen.globalAlpha = 1;
}

function drawProbability({ pen, x, plotWidth }, bottom, height, strip) {
  const width = Math.max(strip.changes.length > plotWidth / CROWDED && strip.columns > 2 * plotWidth ? 1.5 : 4, x(strip.step) - x(0));
  if (strip.picks && width > 12) return; // too coarse to add anything to the pins
  pen.fillStyle = palette.change;
  for (const [column, percent] of strip.changes) {
    const centre = x(strip.start + (column + 0.5) * strip.step);
    pen.fillRect(centre - width / 2, bottom, width, (-height * percent) / 100);
  }
}

/** `lead` is how early it was warned of. The onsets of the event in focus have their `lag`, in words. */
function drawOnset({ pen, x, laneHeight, gutter }, top, { time, lag, lead }, faint) {
  pen.globalAlpha = lag ? 1 : faint;
  pen.fillStyle = palette.change;
  pen.fillRect(x(time) - 0.5, top + 2, 1, laneHeight - 3);
  pen.fillStyle = palette.warning;
  if (lead) pen.fillRect(x(time - lead), top + laneHeight - 5, x(time) - x(time - lead), 3);
  if (!lag) return;
  setFont(pen, 11, palette.change, "right", 600);
  const meetsName = !gutter && laneHeight < SCALED_HEIGHT && x(time) - pen.measureText(lag).width < NAME_WIDTH;
  if (!meetsName) haloText(pen, lag, x(time) - 6, top + laneHeight - 14);
}

function drawExpected({ pen, x, laneHeight }, top, { low, high, probability }) {
  const box = [x(low), top + 4.5, Math.max(4, x(high) - x(low)), laneHeight - 10];
  Object.assign(pen, { fillStyle: palette.warning, strokeStyle: palette.warning, lineWidth: 1 });
  pen.globalAlpha = 0.1 * probability;
  pen.fillRect(...box);
  pen.globalAlpha = 1;
  pen.setLineDash([3, 2]);
  pen.strokeRect(...box);
  pen.setLineDash([]);
}
