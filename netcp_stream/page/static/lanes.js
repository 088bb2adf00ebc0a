// The signals, one lane a channel, on a single canvas. Only the lanes on screen are drawn, so
// thousands of channels cost what twenty do. The pointer reads values off them, and a drag zooms.

import { element, freshContext, palette, setFont } from "./common.js";
import { SCALED_HEIGHT, clipTo, drawLane } from "./lane.js";
import { axisTicks, formatDate, formatMoment } from "./times.js";
import { figuresFor, formatAmount, formatValue, withUnit } from "./wording.js";

const AXIS_HEIGHT = 24;
const LANE_HEIGHT = { least: SCALED_HEIGHT, leastOfPicks: 24, most: 220 };
const PICK_REACH = 8; // pixels from the pointer

export class Lanes {
  names = [];
  onlyPicks = false; // With no traces or amplitudes to show, lanes can be lower.
  #drawn = new Map();
  #pointer = null;

  /** `zoom({start, end})` is called after a drag. */
  constructor(container, redraw, zoom) {
    this.canvas = element("canvas");
    this.spacer = element("div");
    this.scroller = element("div", "scroller", this.spacer);
    this.scroller.tabIndex = 0;
    this.scroller.setAttribute("aria-label", "Signals and change probabilities");
    [this.cursor, this.readout] = ["cursor", "readout"].map((name) => Object.assign(element("div", name), { hidden: true }));
    container.append(this.canvas, this.scroller, this.cursor, this.readout);
    this.scroller.addEventListener("scroll", redraw);
    new ResizeObserver(redraw).observe(container);
    this.#followPointer(zoom);
  }

  get laneHeight() {
    const shared = Math.floor(this.scroller.clientHeight / this.names.length);
    return Math.min(LANE_HEIGHT.most, Math.max(this.onlyPicks ? LANE_HEIGHT.leastOfPicks : LANE_HEIGHT.least, shared));
  }

  /** The width of the names' column. On a phone they lie over the signals instead. */
  get gutter() {
    return this.canvas.clientWidth < 480 ? 0 : 136;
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

  /** Draw from `start` to `end`, with what is after `now` shaded. `describe(name)` gives a lane for `drawLane`. */
  draw({ start, end, now = Infinity, describe }) {
    const { laneHeight, gutter, plotWidth } = this;
    this.spacer.style.height = `${this.names.length * laneHeight}px`;
    const { pen, width, height } = freshContext(this.canvas);
    const x = (time) => gutter + ((time - start) / (end - start)) * plotWidth;
    const frame = (this.frame = { pen, x, start, end, now, gutter, plotWidth, laneHeight });
    pen.fillStyle = palette.raised;
    if (now < end) pen.fillRect(Math.max(x(now), gutter), AXIS_HEIGHT, width, height);
    drawAxis(frame, height);
    pen.save();
    clipTo(pen, 0, AXIS_HEIGHT, width, height);
    const [first, last] = this.visible();
    this.#drawn.clear();
    for (let index = first; index < last; index++) {
      const [name, top] = [this.names[index], AXIS_HEIGHT + index * laneHeight - this.scroller.scrollTop];
      this.#drawn.set(name, drawLane(frame, top, name, describe(name)));
    }
    pen.restore();
    this.#readOut();
  }

  #timeAt(x) {
    const { start, end, gutter, plotWidth } = this.frame;
    return start + ((Math.max(x, gutter) - gutter) / plotWidth) * (end - start);
  }

  #followPointer(zoom) {
    const { scroller } = this;
    const move = (event) => {
      const { left, top } = scroller.getBoundingClientRect();
      const x = event.clientX - left;
      const isPress = event.type === "pointerdown" && x < scroller.clientWidth; // and not on the scroll bar
      this.#pointer = { x, y: event.clientY - top, anchor: isPress ? x : this.#pointer?.anchor };
      if (isPress) scroller.setPointerCapture(event.pointerId);
      this.#readOut();
    };
    const leave = (event) => {
      // A finger's readout stays when it lifts.
      if (event.type === "pointercancel" || event.pointerType !== "touch") this.#pointer = null;
      this.#readOut();
    };
    for (const type of ["pointerdown", "pointermove"]) scroller.addEventListener(type, move);
    for (const type of ["pointerleave", "pointercancel"]) scroller.addEventListener(type, leave);
    scroller.addEventListener("pointerup", () => {
      const { x, y, anchor = x } = this.#pointer ?? {};
      this.#pointer &&= { x, y };
      if (!this.frame || !(Math.abs(x - anchor) > 5)) return;
      const [start, end] = [x, anchor].sort((a, b) => a - b).map((each) => this.#timeAt(each));
      if (end > start) zoom({ start, end });
    });
  }

  /** The whole name of the lane under the pointer, and its value there. */
  #readOut() {
    const { x, y, anchor = x } = this.#pointer ?? {};
    const name = this.names[Math.floor((y + this.scroller.scrollTop) / this.laneHeight)];
    const drawn = this.#drawn.get(name);
    this.readout.hidden = !drawn;
    this.cursor.hidden = !drawn || x < this.gutter;
    if (!drawn) return;
    const pixel = (this.frame.end - this.frame.start) / this.plotWidth;
    const lines = x < this.gutter ? [drawn.note] : valueAt(drawn, this.#timeAt(x), pixel);
    this.readout.replaceChildren(element("b", "", name), ...lines.filter(Boolean).map((line) => element("div", "", line)));
    Object.assign(this.cursor.style, { left: `${Math.min(x, anchor)}px`, width: `${Math.abs(x - anchor) + 1}px` });
    const { offsetWidth: width, offsetHeight: height } = this.readout;
    const left = x + 14 + width < this.scroller.clientWidth ? x + 14 : Math.max(0, x - 14 - width);
    Object.assign(this.readout.style, { left: `${left}px`, top: `${Math.max(0, AXIS_HEIGHT + y - height - 8)}px` });
  }
}

/** The value and the time of what is nearest. `pixel` is the time that one spans. */
function valueAt({ points, picks, axis, unit }, time, pixel) {
  const distance = (each) => Math.abs(each.time - time);
  const [nearest] = [...points, ...picks].sort((a, b) => distance(a) - distance(b));
  const moment = (at) => `${formatMoment(at, Math.min(pixel, 6e4), true)} UTC`;
  if (!nearest || distance(nearest) > (nearest.join ?? PICK_REACH * pixel)) return [moment(time)];
  const { low, high, phase, percent, amplitude } = nearest;
  if (picks.length) return [[phase ?? "onset", amplitude > 0 && formatAmount(amplitude, unit), `${percent}%`].filter(Boolean).join(", "), moment(nearest.time)];
  const ends = new Set([low, high].map((value) => formatValue(value, figuresFor(value, axis.step / 100))));
  return [withUnit([...ends].join(" to "), unit), moment(nearest.time)];
}

export function drawAxis({ pen, x, start, end, gutter, plotWidth }, height) {
  for (const [time, label] of axisTicks(start, end, plotWidth / 76)) {
    pen.fillStyle = palette.rule;
    pen.fillRect(x(time), AXIS_HEIGHT - 4, 1, height);
    setFont(pen, 11, palette.muted, "center");
    const half = pen.measureText(label).width / 2;
    if (x(time) - half > Math.max(0, gutter - 28) && x(time) + half < gutter + plotWidth) pen.fillText(label, x(time), 12);
  }
  setFont(pen, 11, palette.muted);
  if (gutter) pen.fillText(`${formatDate(start)} UTC`, 12, 12, gutter - 46);
}
