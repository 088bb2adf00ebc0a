// Which stretch of time the signals show, and the controls that move it.

import { byId, remembered } from "./common.js";
import { formatDuration } from "./times.js";

const SPANS = [10, 30, 60, 120, 300, 900, 3600, 21600, ...[1, 3, 7, 30, 90, 365].map((days) => 86400 * days)]; // seconds
const AHEAD = 0.2; // the share of the span that lies in the future, where warnings are drawn
const SHORTEST = 500;

export class TimeView {
  fixed = null; // {start, end}, or null while it follows the present
  until = Infinity; // where the lists end, after going to a time
  #other = Object.assign(new Option(), { hidden: true }); // names a length that is none of the SPANS

  /** `page` has `now` and `focus`. `page.moved()` is called when the user moves the view. */
  constructor(page) {
    this.page = page;
    this.asked = Number(remembered("sessionStorage", "span"));
    byId("span").append(...SPANS.map((s) => new Option(formatDuration(1000 * s), s)), this.#other);
    this.suit(0);
    byId("span").addEventListener("change", () => this.#resize(Number(byId("span").value)));
    byId("back").addEventListener("click", () => this.#shift(-0.5));
    byId("forward").addEventListener("click", () => this.#shift(0.5));
    byId("go").addEventListener("change", () => this.#goTo(Date.parse(`${byId("go").value}Z`)));
  }

  /** Null until there is any time to show. */
  get shown() {
    const { now } = this.page;
    return this.fixed ?? (now === null ? null : { start: now - this.span, end: now + AHEAD * this.span });
  }

  /** Unless the user has asked for a span, it follows from the data's tick. */
  suit(tick) {
    this.span = 1000 * (this.asked || (SPANS.find((span) => 1000 * span >= 150 * tick && span >= 30) ?? SPANS.at(-1)));
    this.fix(this.fixed);
  }

  fix(view) {
    const end = view && Math.max(view.end, view.start + SHORTEST);
    if (view?.start !== this.fixed?.start || end !== this.fixed?.end) this.fixed = view && { start: view.start, end };
    if (!view) [this.until, byId("go").value] = [Infinity, ""];
    const length = view ? end - view.start : this.span;
    const [option, text] = [SPANS.findIndex((span) => Math.abs(1000 * span - length) < 1), formatDuration(length)];
    if (this.#other.text !== text) this.#other.text = text;
    const index = option < 0 ? SPANS.length : option;
    if (byId("span").selectedIndex !== index) byId("span").selectedIndex = index;
    byId("now").disabled = byId("forward").disabled = !view;
  }

  move(view) {
    this.fix(view);
    this.page.moved();
  }

  /** What is in focus keeps its place, and otherwise the middle does. */
  #resize(seconds) {
    remembered("sessionStorage", "span", (this.asked = seconds));
    this.span = 1000 * seconds;
    if (!this.fixed) return this.move(null);
    const { start, end } = this.fixed;
    const at = this.page.focus?.at;
    const pivot = at >= start && at <= end ? at : (start + end) / 2;
    const from = pivot - (this.span * (pivot - start)) / (end - start);
    this.move({ start: from, end: from + this.span });
  }

  #shift(share) {
    if (!this.shown) return;
    const { start, end } = this.shown;
    this.move({ start: start + share * (end - start), end: end + share * (end - start) });
  }

  #goTo(time) {
    if (!(Math.abs(time) < 6e12)) return; // The year is still being typed.
    this.until = time + this.span / 2;
    this.move({ start: time - this.span / 2, end: this.until });
  }
}
