// The report: the live page's panels, on data that is held in the file.

import { AlertBook, channelsOf, focusFirst, focusOf, framing, litBy, onsetMarks } from "./alerts.js";
import { byId, followTheme, groupBy, linkedId, nameFilter, shortNames, showAddress } from "./common.js";
import { Feed, TABS } from "./feed.js";
import { HeatMap } from "./heat.js";
import { Lanes } from "./lanes.js";
import { GraphMap } from "./map.js";
import { showRecord } from "./record.js";
import { unpackWindow } from "./strips.js";
import { Timeline } from "./timeline.js";
import { describeRoute } from "./wording.js";

const MAX_LISTED = 1000;
const MANY_EVENTS = 150; // With more, the whole stretch is a blur, and the most important is shown first.

class Report {
  constructor(data) {
    const draw = () => requestAnimationFrame(() => this.draw());
    Object.assign(this, { data, tick: data.tick, outages: groupBy(data.outages, (outage) => outage.channel) });
    this.short = shortNames(data.channels);
    this.lanes = new Lanes(byId("lanes"), draw, (view) => this.zoom(view));
    this.map = new GraphMap(byId("map"), draw);
    this.map.setGraph(data.channels, data.edges, data.positions);
    this.heat = new HeatMap(byId("heat"), byId("heat-note"), data.channels, data.heat);
    this.feed = new Feed(byId("tabs"), byId("feed"), this);
    this.timeline = new Timeline(byId("timeline"), this.lanes, (alert) => this.choose(alert));
    showRecord(byId("record"), data.record ?? { outcomes: {} });
    byId("order").addEventListener("change", () => this.refresh());
    document.body.style.setProperty("--lanes", data.channels.length);
    followTheme(byId("theme"), draw);
    byId("part").append(...data.parts.map((part, index) => new Option(part.label, index)));
    byId("part").hidden = data.parts.length < 2;
    byId("part").addEventListener("change", () => this.open(data.parts[byId("part").value]));
    byId("filter").addEventListener("input", () => this.refresh());
    byId("whole").addEventListener("click", () => this.choose(null));
    const followLink = (id = linkedId()) => this.open(data.parts.find((part) => part.alerts.some((alert) => alert.id === id)) ?? data.parts[0], id);
    addEventListener("hashchange", () => followLink());
    followLink();
  }

  /** A part's alerts come in order of importance, and the book keeps that order. */
  open(part, id) {
    Object.assign(this, { part, windows: part.windows.map(unpackWindow), scales: new Map(part.scales), book: new AlertBook() });
    byId("part").value = this.data.parts.indexOf(part);
    for (const alert of part.alerts) this.book.add(alert);
    this.lanes.onlyPicks = [...this.windows[0].values()].every((strip) => strip.picks?.every((pick) => !pick[3]));
    this.events = this.book.all("event");
    this.show(this.book.find(id) ?? this.book.all("incident")[0] ?? (this.events.length > MANY_EVENTS ? this.events[0] : null));
  }

  choose(alert) {
    showAddress(alert);
    this.show(alert);
  }

  show(alert) {
    [this.chosen, this.feed.picked] = [alert, alert ? null : this.feed.tab];
    this.focusOn(focusOf(this.book, alert));
    if (alert) this.feed.reveal(alert);
  }

  look(part) {
    this.focusOn(part);
    byId("lanes").scrollIntoView({ block: "nearest", behavior: "smooth" });
  }

  focusOn(alert) {
    this.focus = alert;
    this.mapped = alert ?? (this.events.length === 1 ? this.events[0] : null);
    const { start, end } = alert ? framing(this.book, alert, this.tick, this.part.end) : this.part;
    this.view = { start: Math.max(start, this.part.start), end };
    this.lanes.scroller.scrollTop = 0;
    const located = this.events.some((event) => event.origin);
    const hint = located ? "Each dot is an event's origin. Choose an event to see its route." : "Choose an event to see its route.";
    byId("route").textContent = this.mapped?.members ? describeRoute(this.mapped, this) : this.events.length ? hint : "";
    this.refresh();
  }

  refresh() {
    const matches = nameFilter(byId("filter").value);
    const passing = (kind) => this.book.all(kind).filter((alert) => alert === this.chosen || channelsOf(alert).some(matches));
    const arranged = (alerts) => (byId("order").value === "time" ? alerts.sort((a, b) => a.at - b.at) : alerts);
    this.feed.show(Object.fromEntries(Object.keys(TABS).map((kind) => [kind, arranged(passing(kind).slice(0, MAX_LISTED))])));
    const [all, passed] = [this.book.all(this.feed.tab), passing(this.feed.tab)];
    this.listed = passed.slice(0, MAX_LISTED);
    byId("feed-note").textContent = [...new Set([this.listed.length, all.length])].map((n) => n.toLocaleString("en")).join(" of ") + " listed";
    this.lanes.names = focusFirst([...this.windows[0].keys()].filter(matches), this.focus);
    this.draw();
  }

  zoom({ start, end }) {
    this.view = { start, end: Math.max(end, start + 10 * this.tick) };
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
    const { book, chosen, focus, mapped, tick, view } = this;
    const describe = (name) => ({
      strip: this.strip(name),
      scale: this.scales.get(name),
      onsets: onsetMarks(book, name, focus, tick, view),
      exceedances: book.on(name, "exceedance"),
      outages: this.outages.get(name),
    });
    this.lanes.draw({ start: view.start, end: view.end, describe });
    this.timeline.draw(this.part, this.listed, view, chosen);
    const past = this.events.map((event) => event.origin);
    this.map.draw({ lit: mapped ? litBy(mapped, tick) : undefined, events: mapped?.members ? [mapped] : [], past, tick, delays: true });
    this.heat.draw();
  }
}

new Report(JSON.parse(byId("data").textContent));
