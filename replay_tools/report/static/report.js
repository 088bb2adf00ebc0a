// The report: the live page's panels, on data that is held in the file.

import { AlertBook, chosenFirst, framing, litBy, onsetMarks, originsOf } from "./alerts.js";
import { byId, element, filterNames, followTheme, shortNames } from "./common.js";
import { Feed } from "./feed.js";
import { HeatMap } from "./heat.js";
import { Lanes, unpackWindow } from "./lanes.js";
import { GraphMap } from "./map.js";

const MAX_OCCURRENCES = 500;

class Report {
  constructor(data) {
    const draw = () => requestAnimationFrame(() => this.draw());
    this.data = data;
    this.short = shortNames(data.channels);
    this.lanes = new Lanes(byId("lanes"), draw);
    this.map = new GraphMap(byId("map"), draw);
    this.map.setGraph(data.channels, data.edges, data.positions);
    this.heat = new HeatMap(byId("heat"), byId("heat-note"), data.channels, data.heat);
    this.feed = new Feed(byId("feed"), (alert) => this.choose(alert === this.chosen ? null : alert));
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
    const all = this.book.occurrences(Infinity).reverse();
    const eventsFirst = [...all].sort((a, b) => (b.members?.length ?? 1) - (a.members?.length ?? 1));
    const listed = new Set(eventsFirst.slice(0, MAX_OCCURRENCES));
    this.occurrences = all.filter((alert) => listed.has(alert));
    const note = all.length > listed.size ? `the ${listed.size} largest of ${all.length}` : "click one to see its onsets";
    byId("event-note").textContent = note;
    this.choose(null);
  }

  choose(alert) {
    this.chosen = alert;
    this.view = alert ? framing(alert, 150 * this.data.tick) : this.part;
    this.lanes.scroller.scrollTop = 0;
    this.feed.show(this.occurrences, this);
    if (alert) byId("lanes").scrollIntoView({ block: "nearest", behavior: "smooth" });
    this.draw();
  }

  /** Show the part of the view between two shares of its width. */
  zoom(from, to) {
    const { start, end } = this.view;
    const length = Math.max((to - from) * (end - start), 10 * this.data.tick);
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
    const { book, chosen, view: { start, end } } = this;
    this.lanes.names = chosenFirst(filterNames([...this.windows[0].keys()], byId("filter").value), chosen);
    const describe = (name) => ({ strip: this.strip(name), onsets: onsetMarks(book, name, chosen, start, end) });
    this.lanes.draw({ start, end, describe });
    this.map.draw({ lit: chosen ? litBy(chosen) : undefined, origins: originsOf(chosen ? [chosen] : []), delays: true });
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
