// The live page: what is on show, and the wiring between the daemon, the controls and the panels.

import { AlertBook, chosenFirst, conditionOf, framing, litBy, onsetMarks } from "./alerts.js";
import { byId, count, filterNames, followTheme, inOrder, shortNames } from "./common.js";
import { Feed, describeRoute } from "./feed.js";
import { Lanes, unpackWindow } from "./lanes.js";
import { DataClock, follow } from "./link.js";
import { GraphMap } from "./map.js";
import { expectedBand, showHealth, showWarnings } from "./panels.js";
import { showRecord } from "./record.js";
import { formatDuration, formatMoment } from "./times.js";

const SPANS = [10, 30, 60, 120, 300, 900, 3600, 21600, ...[1, 3, 7, 30, 90, 365].map((days) => 86400 * days)]; // seconds
const AHEAD = 0.2; // the share of the span that lies in the future, where warnings are drawn
const ALERTS_KEPT = 5000;
const FEED_LENGTH = 60;
const STALE_MS = 5000;
const MAX_COLUMNS = 1500;

/** Leaves equal text alone, so that it can be selected and is not announced again. */
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

class LivePage {
  book = new AlertBook(ALERTS_KEPT);
  clock = new DataClock();
  rows = new Map(); // channel -> {row, analysed}
  strips = new Map();
  faults = new Map();
  short = (name) => name;
  frozen = null; // {start, end, now} while paused
  chosen = null;
  tick = 0;
  warming = { count: 0, names: [] };
  connected = null;
  stale = true; // whether the canvases need drawing although time stands still

  constructor() {
    const redraw = () => (this.stale = true);
    this.lanes = new Lanes(byId("lanes"), redraw);
    this.map = new GraphMap(byId("map"), redraw);
    this.feed = new Feed(byId("feed"), (alert) => this.choose(alert.id === this.chosen?.id ? null : alert));
    followTheme(byId("theme"), redraw);
    byId("span").append(...SPANS.map((s) => new Option(formatDuration(1000 * s), s)));
    byId("span").value = 30;
    byId("span").addEventListener("change", () => this.pause(this.frozen && this.viewAt(this.frozen.now)));
    byId("filter").addEventListener("input", () => this.refresh());
    byId("pause").addEventListener("click", () => (this.frozen ? this.choose(null) : this.pause(this.view)));
  }

  get span() {
    return 1000 * byId("span").value;
  }

  /** How long a change stays lit on the map. */
  get fade() {
    return Math.min(this.span / 2, 300 * this.tick);
  }

  get view() {
    return this.frozen ?? (this.clock.now === null ? null : this.viewAt(this.clock.now));
  }

  viewAt(now) {
    return { start: now - this.span, end: now + AHEAD * this.span, now };
  }

  pause(view) {
    this.frozen = view;
    byId("pause").textContent = view ? "Resume" : "Pause";
    byId("pause").classList.toggle("on", Boolean(view));
    this.refresh();
  }

  choose(alert) {
    this.chosen = alert;
    this.lanes.scroller.scrollTop = 0;
    this.pause(alert && { ...framing(alert, this.tick), now: this.clock.now });
    if (alert) byId("lanes").scrollIntoView({ block: "nearest", behavior: "smooth" });
  }

  /** The strips to ask for: those on screen, a little wider so that scrolling shows no edge. */
  wanted() {
    const names = this.lanes.names.slice(...this.lanes.visible(3));
    if (!this.view || !names.length) return {};
    const { start, end } = this.view;
    const step = Math.ceil((end - start) / Math.min(this.lanes.plotWidth, MAX_COLUMNS));
    const columns = Math.ceil((1.1 * (end - start)) / step);
    // While paused, a strip is kept once it is whole: the daemon will forget that time before long.
    const whole = (strip) => this.frozen && strip?.view === this.frozen && (strip.last ?? strip.heard) >= end;
    const rows = names.filter((name) => !whole(this.strips.get(name))).map((name) => this.rows.get(name).row);
    this.askedFor = this.frozen;
    return { rows, start: step * Math.floor(start / step - 1), step, columns };
  }

  setLayout({ source, tick, channels, complete, positions, edges, has_graph, routes, only_onsets }) {
    if (tick && !this.tick) byId("span").value = SPANS.find((span) => span >= 150 * tick && span >= 30) ?? SPANS.at(-1);
    this.tick = 1000 * tick || this.tick;
    this.rows = new Map(channels.map(([name, analysed], row) => [name, { row, analysed }]));
    const sorted = [...this.rows.keys()].sort(inOrder);
    const analysed = sorted.filter((name) => this.rows.get(name).analysed);
    this.names = [...new Set([...analysed, ...sorted])];
    this.anyAnalysed = analysed.length > 0;
    this.complete = complete;
    this.map.setGraph(this.anyAnalysed ? analysed : sorted, edges, positions);
    this.short = shortNames(analysed);
    document.title = `NetCP · ${source}`;
    byId("source").textContent = source;
    byId("graph-note").textContent = has_graph ? count(edges.length, "edge") + (routes ? `, ${count(routes, "route")}` : "") : "none learned yet";
    this.lanes.onlyPicks = only_onsets;
    byId("empty").hidden = channels.length > 0;
    byId("lanes").hidden = channels.length === 0;
    this.refresh();
  }

  setState({ now, alerts, window, verdict, warming }) {
    setText("verdict", verdict ?? "");
    byId("trial").hidden = !verdict;
    this.clock.hear(now);
    this.clock.advance(this.span);
    for (const alert of alerts) this.book.add(alert);
    for (const [name, strip] of window ? unpackWindow(window) : []) {
      this.strips.delete(name);
      this.strips.set(name, { ...strip, view: this.askedFor, heard: now });
      if (this.strips.size > 200) this.strips.delete(this.strips.keys().next().value);
    }
    const warmed = JSON.stringify(warming) !== JSON.stringify(this.warming);
    this.warming = warming;
    if (alerts.length || warmed) this.refresh();
    this.stale = true;
  }

  setConnected(connected) {
    const waiting = this.clock.now === null;
    const still = this.clock.stillFor > Math.max(STALE_MS, 5 * this.tick);
    const [state, text] = !connected ? ["lost", "Disconnected, retrying"]
      : waiting ? ["idle", "Waiting for data"]
      : still ? ["idle", "No new data"]
      : ["live", "Live"];
    setText("link", text);
    byId("link").dataset.state = state;
    document.body.classList.toggle("lost", !connected);
  }

  /** Bring the lists up to date with the alerts, the filter and the choice. */
  refresh() {
    const { book, short, names = [] } = this;
    const chosen = (this.chosen &&= book.get(this.chosen.kind, this.chosen.id) ?? this.chosen);
    const shown = filterNames(names, byId("filter").value);
    this.lanes.names = chosenFirst(shown, chosen);
    const total = `${this.complete ? "" : "the first "}${count(names.length, "channel")}`;
    byId("channel-count").textContent = shown.length < names.length ? `${shown.length} of ${total}` : names.length ? total : "";
    this.faults = book.faults();
    this.changes = book.standing("change");
    this.warnings = book.openWarnings();
    this.events = book.standing("event").sort((a, b) => a.at - b.at);
    showRecord(byId("record"), book.record(), "the last ");
    showHealth(this.faults, names.length, this.warming);
    const recent = book.occurrences(FEED_LENGTH);
    if (chosen && !recent.includes(chosen)) recent.push(chosen);
    this.feed.show(recent, { book, chosen, short, tick: this.tick });
    this.stale = true;
  }

  /** Called for each frame of the screen. It draws only if something has moved by part of a pixel. */
  animate() {
    this.clock.advance(this.span);
    const [view, now] = [this.view, this.clock.now];
    const moved = !this.frozen && Math.abs(now - this.drawnAt) > this.span / this.lanes.plotWidth / 2;
    if (!view || !(this.stale || moved)) return;
    [this.stale, this.drawnAt] = [false, now];
    const warnings = this.warnings.filter((warning) => now < warning.at + 1000 * warning.horizon);
    const expected = new Map(warnings.map((warning) => [warning.channel, warning]));
    this.lanes.draw({ ...view, now, describe: (name) => this.describeLane(name, view, expected.get(name)) });
    this.drawMap(view.now, this.frozen && this.chosen?.status !== "open" ? [] : [...expected.values()]);
    showWarnings(warnings, now, this.short);
    byId("clock").textContent = `${formatMoment(now, Math.max(this.tick, 100), true)} UTC`;
  }

  /** The chosen event, or else those under way at `time`. The caption is of the newest. */
  drawMap(time, warnings) {
    const { chosen, short } = this;
    const recent = (event) => event.at <= time && time - event.members.at(-1).at < this.fade;
    const events = chosen ? [chosen].filter((alert) => alert.members) : this.events.filter(recent);
    this.map.draw({ lit: chosen ? litBy(chosen) : this.litAt(time), events, warnings, now: this.clock.now });
    setText("route", events.length ? describeRoute(events.at(-1), short) : "No cascade is under way.");
  }

  describeLane(name, { start, end }, warning) {
    const [strip, fault] = [this.strips.get(name), this.faults.get(name)];
    const adrift = strip?.last ? strip.last - this.clock.now : 0;
    const note = fault ? conditionOf(fault)
      : this.warming.names.includes(name) ? "warming up"
      : Math.abs(adrift) > this.span ? `${formatDuration(Math.abs(adrift))} ${adrift > 0 ? "ahead" : "behind"}`
      : strip && strip.first > end ? "no longer held"
      : this.anyAnalysed && !this.rows.get(name).analysed ? "no alerts of its own"
      : "";
    const onsets = onsetMarks(this.book, name, this.chosen, start, end);
    const outages = fault ? [{ start: fault.at, end: this.clock.now, label: "" }] : [];
    return { strip, note, fault, outages, onsets, expected: expectedBand(warning) };
  }

  /** The channels that changed lately, fading with age. */
  litAt(now) {
    const { fade } = this;
    const lit = new Map();
    for (const { channel, at } of this.changes) {
      const age = now - at;
      if (Math.abs(age) < fade && !(lit.get(channel)?.time > at)) lit.set(channel, { time: at, glow: Math.min(1, 2 - (2 * age) / fade) });
    }
    return lit;
  }
}

const page = new LivePage();
requestAnimationFrame(function frame() {
  requestAnimationFrame(frame);
  page.animate();
});
follow(page);
