// The report: the live page's panels, on data that is held in the file.

import { AlertBook, chosenFirst, framing, litBy, onsetMarks } from "./alerts.js";
import { byId, count, element, filterNames, followTheme, shortNames } from "./common.js";
import { Feed, describeRoute } from "./feed.js";
import { HeatMap } from "./heat.js";
import { Lanes, unpackWindow } from "./lanes.js";
import { GraphMap } from "./map.js";
import { showRecord } from "./record.js";
import { Timeline } from "./timeline.js";

const MAX_OCCURRENCES = 1000;
const MANY_EVENTS = 150; // With more, the whole stretch is a blur, and the largest is shown first.

const sizeOf = (alert) => alert.members?.length ?? 1;

class Report {
  constructor(data) {
    const draw = () => requestAnimationFrame(() => this.draw());
    Object.assign(this, { data, tick: data.tick, outages: new Map(data.channels.map((name) => [name, []])) });
    for (const outage of data.outages) this.outages.get(outage.channel)?.push(outage);
    this.short = shortNames(data.channels);
    this.lanes = new Lanes(byId("lanes"), draw);
    this.map = new GraphMap(byId("map"), draw);
    this.map.setGraph(data.channels, data.edges, data.positions);
    this.heat = new HeatMap(byId("heat"), byId("heat-note"), data.channels, data.heat);
    this.feed = new Feed(byId("feed"), (alert) => {
      this.choose(alert === this.chosen ? null : alert);
      byId("lanes").scrollIntoView({ block: "nearest", behavior: "smooth" });
    });
    this.timeline = new Timeline(byId("timeline"), this.lanes, (event) => this.reveal(event));
    showRecord(byId("record"), data.record ?? { outcomes: {} });
    byId("lead-key").hidden = byId("record").hidden;
    byId("order").addEventListener("change", () => this.list());
    document.body.style.setProperty("--lanes", data.channels.length);
    followTheme(byId("theme"), draw);
    byId("part").append(...data.parts.map((part, index) => new Option(part.label, index)));
    byId("part").hidden = data.parts.length < 2;
    byId("part").addEventListener("change", () => this.open(data.parts[byId("part").value]));
    byId("filter").addEventListener("input", draw);
    byId("whole").addEventListener("click", () => this.choose(null));
    onDrag(this.lanes, (from, to) => this.zoom(from, to));
    this.open(data.parts[0]);
  }

  open(part) {
    this.part = part;
    this.windows = part.windows.map(unpackWindow);
    this.book = new AlertBook();
    for (const alert of part.alerts) this.book.add(alert);
    this.lanes.onlyPicks = [...this.windows[0].values()].every((strip) => strip.picks);
    const all = this.book.occurrences(Infinity).sort((a, b) => sizeOf(b) - sizeOf(a) || a.at - b.at);
    this.events = all.filter((alert) => alert.members);
    // Among many events, lone changes would bury them.
    this.largest = (this.events.length > MANY_EVENTS ? this.events : all).slice(0, MAX_OCCURRENCES);
    const lone = this.largest.filter((alert) => !alert.members).length;
    const listed = `${this.largest.length < this.events.length ? "the largest " : ""}${(this.largest.length - lone).toLocaleString("en")}`;
    byId("event-note").textContent = lone ? `${listed} · ${count(lone, "lone change")}` : listed;
    byId("timeline").hidden = this.events.length < 2;
    if (this.events.length > MANY_EVENTS) this.reveal(this.events[0]);
    else this.choose(null);
  }

  list() {
    this.feed.show(byId("order").value === "size" ? this.largest : [...this.largest].sort((a, b) => a.at - b.at), this);
  }

  reveal(event) {
    this.choose(event);
    requestAnimationFrame(() => this.feed.reveal(event));
  }

  choose(alert) {
    this.chosen = alert;
    this.mapped = alert ?? (this.events.length === 1 ? this.events[0] : null);
    this.view = alert ? framing(alert, this.tick) : this.part;
    this.lanes.scroller.scrollTop = 0;
    this.list();
    const located = this.events.some((event) => event.origin);
    const hint = located ? "Each dot is an event's origin. Choose an event to see its route." : "Choose an event to see its route.";
    byId("route").textContent = this.mapped?.members ? describeRoute(this.mapped, this.short) : this.events.length ? hint : "";
    this.draw();
  }

  /** Show the part of the view between two shares of its width. */
  zoom(from, to) {
    const { start, end } = this.view;
    const length = Math.max((to - from) * (end - start), 10 * this.tick);
    this.view = { start: start + from * (end - start), end: start + from * (end - start) + length };
    this.draw();
  }

  /** The finest strip that holds the view. The first window, which is the coarsest, holds any. */
  strip(name) {
    const { start, end } = this.view;
    const slack = (end - start) / 20;
    const holds = (strip) => strip?.start <= start + slack && strip.start + strip.step * strip.columns >= end - slack;
    const strips = this.windows.map((window) => window.get(name));
    return strips.filter(holds).sort((a, b) => a.step - b.step)[0] ?? strips[0];
  }

  draw() {
    const { book, chosen, mapped, view: { start, end } } = this;
    this.lanes.names = chosenFirst(filterNames([...this.windows[0].keys()], byId("filter").value), chosen);
    const describe = (name) => ({ strip: this.strip(name), onsets: onsetMarks(book, name, chosen, start, end), outages: this.outages.get(name) });
    this.lanes.draw({ start, end, describe });
    this.timeline.draw(this.part, this.events, this.view, chosen);
    const past = this.events.map((event) => event.origin);
    this.map.draw({ lit: mapped ? litBy(mapped) : undefined, events: mapped?.members ? [mapped] : [], past, delays: true });
    this.heat.draw();
  }
}

/** Call `done(from, to)`, in shares of the plot's width, after each drag across the lanes. */
function onDrag(lanes, done) {
  const { scroller } = lanes;
  const band = element("div", "selection");
  let anchor = null;
  const across = (event) => [anchor, event.offsetX].map((x) => Math.max(x, lanes.gutter)).sort((a, b) => a - b);
  scroller.addEventListener("pointerdown", (event) => {
    if (event.offsetX >= scroller.clientWidth) return; // on the scroll bar
    anchor = event.offsetX;
    scroller.setPointerCapture(event.pointerId);
  });
  scroller.addEventListener("pointermove", (event) => {
    if (anchor === null) return;
    const [left, right] = across(event);
    Object.assign(band.style, { left: `${left}px`, width: `${right - left}px` });
    scroller.after(band);
  });
  for (const ending of ["pointerup", "pointercancel"]) {
    scroller.addEventListener(ending, (event) => {
      const [left, right] = across(event);
      const dragged = ending === "pointerup" && anchor !== null && right - left > 5;
      if (dragged) done(...[left, right].map((x) => (x - lanes.gutter) / lanes.plotWidth));
      anchor = null;
      band.remove();
    });
  }
}

new Report(JSON.parse(byId("data").textContent));
