// The signals, one lane a channel, on a single canvas. Only the lanes on screen are drawn, so
// thousands of channels cost what twenty do.

import { element, fitText, freshContext, haloText, palette, setFont } from "./common.js";
import { axisTicks, formatDate, formatDuration } from "./times.js";

const AXIS_HEIGHT = 24;
const LANE_HEIGHT = { least: 38, leastOfPicks: 24, most: 150 };
const NAME_WIDTH = 68; // pixels that a station's name takes where it lies over its lane
const CROWDED = 24; // pixels between a lane's marks, on average, below which they are drawn faintly

/** A Map from channel to strip, from a window that `strips.py` packed. */
export function unpackWindow({ start, step, columns, strips }) {
  return new Map(strips.map(([name, strip]) => [name, { ...strip, start, step, columns }]));
}

/** Each column's least and greatest level in turn; 0 is missing. Decoded when first drawn. */
function levelsOf(strip) {
  if (!strip.levels) {
    const text = atob(strip.outline);
    const bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    strip.levels = strip.depth === 2 ? new Uint16Array(bytes.buffer) : bytes;
  }
  return strip.levels;
}

/** The [time, low, high] of each group of columns between two times, about one a pixel. */
function visibleColumns(strip, start, end, pixels) {
  const levels = levelsOf(strip);
  const group = Math.max(1, Math.floor((end - start) / strip.step / pixels));
  const first = group * Math.max(0, Math.floor((start - strip.start) / strip.step / group) - 1);
  const last = Math.min(strip.columns, Math.ceil((end - strip.start) / strip.step) + 1);
  const found = [];
  for (let column = first; column < last; column += group) {
    let [low, high] = [Infinity, 0];
    for (let i = column; i < Math.min(column + group, last); i++) {
      if (levels[2 * i]) low = Math.min(low, levels[2 * i]);
      high = Math.max(high, levels[2 * i + 1]);
    }
    if (high) found.push([strip.start + (column + group / 2) * strip.step, low, high]);
  }
  return { found, join: Math.max(1.5 * group * strip.step, 3 * (strip.interval ?? 0)) };
}

export class Lanes {
  names = [];
  onlyPicks = false; // With no traces to show, lanes can be lower.

  constructor(container, redraw) {
    this.canvas = element("canvas");
    this.spacer = element("div");
    this.scroller = element("div", "scroller", this.spacer);
    this.scroller.tabIndex = 0;
    this.scroller.setAttribute("aria-label", "Signals and change probabilities");
    container.append(this.canvas, this.scroller);
    this.scroller.addEventListener("scroll", redraw);
    new ResizeObserver(redraw).observe(container);
  }

  get laneHeight() {
    const shared = Math.floor(this.scroller.clientHeight / this.names.length);
    return Math.min(LANE_HEIGHT.most, Math.max(this.onlyPicks ? LANE_HEIGHT.leastOfPicks : LANE_HEIGHT.least, shared));
  }

  /** The width of the names' column. On a phone they lie over the signals instead. */
  get gutter() {
    return this.canvas.clientWidth < 560 ? 0 : 136;
  }

  get plotWidth() {
    return Math.max(1, this.scroller.clientWidth - this.gutter);
  }

  /** The indices of the first lane on screen and of the one after the last. */
  visible(margin = 0) {
    const { scrollTop, clientHeight } = this.scroller;
    return [
      Math.max(0, Math.floor(scrollTop / this.laneHeight) - margin),
      Math.min(this.names.length, Math.ceil((scrollTop + clientHeight) / this.laneHeight) + margin),
    ];
  }

  /**
   * Draw from `start` to `end`, with what is after `now` shaded. `describe(name)` gives a lane's
   * `{strip, onsets, expected, outages, note, fault}`, of which any may be absent. `outages` are
   * the spans in which it could not raise a change, as `{start, end, label}`.
   */
  draw({ start, end, now = Infinity, describe }) {
    const { laneHeight, gutter, plotWidth } = this;
    this.spacer.style.height = `${this.names.length * laneHeight}px`;
    const { pen, width, height } = freshContext(this.canvas);
    const x = (time) => gutter + ((time - start) / (end - start)) * plotWidth;
    const frame = { pen, x, start, end, now, gutter, plotWidth, laneHeight };
    pen.fillStyle = palette.raised;
    if (now < end) pen.fillRect(Math.max(x(now), gutter), AXIS_HEIGHT, width, height);
    drawAxis(frame, height);
    pen.save();
    clipTo(pen, 0, AXIS_HEIGHT, width, height);
    const [first, last] = this.visible();
    for (let index = first; index < last; index++) {
      const top = AXIS_HEIGHT + index * laneHeight - this.scroller.scrollTop;
      drawLane(frame, top, this.names[index], describe(this.names[index]));
    }
    pen.restore();
  }
}

function clipTo(pen, left, top, width, height) {
  pen.beginPath();
  pen.rect(left, top, width, height);
  pen.clip();
}

export function drawAxis({ pen, x, start, end, gutter, plotWidth }, height) {
  for (const [time, label] of axisTicks(start, end, plotWidth / 84)) {
    pen.fillStyle = palette.rule;
    pen.fillRect(x(time), AXIS_HEIGHT - 4, 1, height);
    setFont(pen, 11, palette.muted, "center");
    const half = pen.measureText(label).width / 2;
    if (x(time) - half > Math.max(0, gutter - 28) && x(time) + half < gutter + plotWidth) pen.fillText(label, x(time), 12);
  }
  setFont(pen, 11, palette.muted);
  if (gutter) pen.fillText(`${formatDate(start)} UTC`, 14, 12, gutter - 48);
}

function drawLane(frame, top, name, { strip, onsets = [], expected, outages = [], note, fault }) {
  const { pen, gutter, plotWidth, laneHeight } = frame;
  const band = Math.round(laneHeight * 0.22); // the probability's share of the lane
  pen.fillStyle = palette.rule;
  pen.fillRect(0, top + laneHeight - 1, gutter + plotWidth + 20, 1);
  pen.save();
  clipTo(pen, gutter, top, plotWidth, laneHeight);
  if (expected) drawExpected(frame, top, expected);
  if (strip) (strip.picks ? drawPicks : drawSignal)(frame, top + 4, laneHeight - band - 7, strip);
  for (const outage of outages) if (outage.end > frame.start) drawOutage(frame, top, outage);
  if (strip) drawProbability(frame, top + laneHeight - 1, band, strip);
  pen.globalAlpha = faintness(onsets.length, plotWidth);
  for (const onset of onsets) drawOnset(frame, top, onset);
  pen.restore();

  const twoLines = note && laneHeight >= LANE_HEIGHT.least;
  const [left, middle] = gutter ? [14, top + laneHeight / 2 - (twoLines ? 7 : 0)] : [6, top + 9];
  setFont(pen, gutter ? 12 : 10, palette.text, "left", 600);
  haloText(pen, fitText(pen, name, (gutter || 220) - 22), left, middle);
  setFont(pen, 11, fault ? palette.fault : palette.muted, "left", fault ? 600 : 400);
  if (note) haloText(pen, note, ...(twoLines ? [left, middle + 15] : [gutter + 90, middle]));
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

function drawSignal({ pen, x, start, end, plotWidth }, top, height, strip) {
  const { found, join } = visibleColumns(strip, start, end, plotWidth);
  let [least, most] = [Infinity, 0];
  for (const [, low, high] of found) [least, most] = [Math.min(least, low), Math.max(most, high)];
  const y = (level) => top + height * (most > least ? (most - level) / (most - least) : 0.5);
  pen.beginPath();
  let [previous, level] = [-Infinity, 0];
  for (const [time, low, high] of found) {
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

/** A channel of onsets: a line while it watches, and on it a pin as tall as each onset is likely. */
function drawPicks({ pen, x, start, end, now, plotWidth }, top, height, strip) {
  const picks = strip.picks.filter(([time]) => time >= start && time <= end).sort((a, b) => a[0] - b[0]);
  pen.fillStyle = palette.edge;
  pen.fillRect(x(start), Math.round(top + height), x(Math.min(now, end)) - x(start), 1);
  setFont(pen, 10, palette.trace);
  pen.globalAlpha = faintness(picks.length, plotWidth);
  picks.forEach(([time, percent, phase], k) => {
    const head = top + height - ((height - 4) * percent) / 100;
    const [before, after] = [x(time) - x(picks[k - 1]?.[0] ?? -Infinity), x(picks[k + 1]?.[0] ?? Infinity) - x(time)];
    pen.fillRect(x(time) - 0.5, head, 1, top + height - head);
    if (pen.globalAlpha === 1) pen.fillRect(x(time) - 2, head - 2, 4, 4);
    if (phase && pen.globalAlpha === 1 && before > 6 && after > 6 + pen.measureText(phase).width) pen.fillText(phase, x(time) + 4, head + 1);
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

/** `lead` is how early it was warned of. The onsets of a chosen event have `lag`, the time since its first. */
function drawOnset({ pen, x, laneHeight, gutter }, top, { time, lag, lead }) {
  pen.fillStyle = palette.change;
  pen.fillRect(x(time) - 0.5, top + 2, 1, laneHeight - 3);
  if (lag !== undefined) pen.globalAlpha = 1;
  pen.fillStyle = palette.warning;
  if (lead) pen.fillRect(x(time - lead), top + laneHeight - 6, x(time) - x(time - lead), 3);
  if (lag === undefined) return;
  setFont(pen, 11, palette.change, "right", 600);
  const label = lag ? `+${formatDuration(lag)}` : "first";
  const meetsName = !gutter && laneHeight < LANE_HEIGHT.least && x(time) - pen.measureText(label).width < NAME_WIDTH;
  if (!meetsName) haloText(pen, label, x(time) - 6, top + laneHeight - 14);
}

function drawExpected({ pen, x, laneHeight }, top, { low, high, probability }) {
  const box = [x(low), top + 4.5, Math.max(4, x(high) - x(low)), laneHeight - 10];
  Object.assign(pen, { fillStyle: palette.warning, strokeStyle: palette.warning, lineWidth: 1 });
  pen.globalAlpha = 0.3 * probability;
  pen.fillRect(...box);
  pen.globalAlpha = 1;
  pen.setLineDash([3, 2]);
  pen.strokeRect(...box);
  pen.setLineDash([]);
}
