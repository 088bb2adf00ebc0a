// The live page: what is on show, and the wiring between the daemon, the controls and the panels.

import { AlertBook, channelsOf, focusFirst, focusOf, framing, litBy, onsetMarks } from "./alerts.js";
import { byId, count, followTheme, inOrder, linkedId, nameFilter, remembered, shortNames, showAddress } from "./common.js";
import { Feed, TABS } from "./feed.js";
import { Lanes } from "./lanes.js";
import { DataClock, follow } from "./link.js";
import { GraphMap } from "./map.js";
import { expectedBand, showHealth, showWarnings } from "./panels.js";
import { Past, search, searchesFor } from "./past.js";
import { showRecord } from "./record.js";
import { unpackWindow } from "./strips.js";
import { formatDuration, formatMoment, parseTime } from "./times.js";
import { TimeView } from "./view.js";
import { conditionOf, describeRoute } from "./wording.js";

const ALERTS_KEPT = 5000;
const LISTED = { step: 50, most: 1000 };
const MARKS = 500; // changes that are fetched for a view
const LONGEST_FILTER = 4000; // characters of channels' names, in a search
const STALE_MS = 5000;
const MAX_COLUMNS = 1500;

/** Leaves equal text alone, so that it can be selected and is not announced again. */
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

class LivePage {
  book = new AlertBook(ALERTS_KEPT);
  clock = new DataClock();
  past = new Past();
  rows = new Map(); // channel -> {row, analysed}
  names = [];
  strips = new Map();
  short = (name) => name;
  paused = null; // {now, news}: the time at which it stopped, and the latest of each alert since
  chosenId = null; // the alert that is open in the list
  focusId = null; // one of its parts, if that is to be drawn in its place
  isFramed = false; // whether the view still follows what is in focus
  lengths = Object.fromEntries(Object.keys(TABS).map((kind) => [kind, LISTED.step]));
  tick = 0;
  warming = { count: 0, names: [] };
  stale = true; // whether the canvases need drawing although time stands still

  constructor() {
    const redraw = () => (this.stale = true);
    this.view = new TimeView(this);
    this.lanes = new Lanes(byId("lanes"), redraw, (view) => this.view.move(view));
    this.map = new GraphMap(byId("map"), redraw);
    this.feed = new Feed(byId("tabs"), byId("feed"), this);
    followTheme(byId("theme"), redraw);
    byId("filter").value = remembered("sessionStorage", "filter") ?? "";
    byId("filter").addEventListener("input", () => {
      remembered("sessionStorage", "filter", byId("filter").value);
      this.refresh();
    });
    byId("pause").addEventListener("click", () => this.pause(!this.paused));
    byId("now").addEventListener("click", () => this.choose(null));
    byId("earlier").addEventListener("click", () => {
      this.lengths[this.feed.tab] += LISTED.step;
      this.refresh();
    });
    addEventListener("hashchange", () => this.open(linkedId()));
    this.open(linkedId());
  }

  get now() {
    return this.paused ? this.paused.now : this.clock.now;
  }

  /** How long a change stays lit on the map. */
  get fade() {
    return Math.min(this.view.span / 2, 300 * this.tick);
  }

  pause(stops) {
    for (const alert of this.paused?.news.values() ?? []) this.book.add(alert);
    this.paused = stops ? { now: this.clock.now, news: new Map() } : null;
    byId("pause").textContent = stops ? "Resume" : "Pause";
    byId("pause").classList.toggle("on", stops);
    this.refresh();
  }

  /** Show an alert, which may have yet to be fetched. */
  open(id) {
    const wasChosen = this.chosen;
    Object.assign(this, { chosenId: id, focusId: null, isFramed: true, isRevealed: false });
    [this.lanes.scroller.scrollTop, this.feed.picked] = [0, id ? null : wasChosen ? this.feed.tab : this.feed.picked];
    if (!id) this.view.fix(null);
    this.refresh();
  }

  choose(alert) {
    showAddress(alert);
    this.open(alert?.id ?? null);
  }

  look(part) {
    Object.assign(this, { focusId: part.id, isFramed: true });
    this.lanes.scroller.scrollTop = 0;
    byId("lanes").scrollIntoView({ block: "nearest", behavior: "smooth" });
    this.refresh();
  }

  moved() {
    this.isFramed = false;
    this.refresh();
  }

  /** The columns to ask for: a little wider than the view, so that it can move and show no edge. */
  get window() {
    const { start, end } = this.view.shown;
    const step = Math.ceil((end - start) / Math.max(100, Math.min(this.lanes.plotWidth, MAX_COLUMNS)));
    return { start: step * Math.floor(start / step - 1), step, columns: Math.ceil((1.1 * (end - start)) / step) };
  }

  /** The window, for those of the lanes on screen that pass a test. */
  #ask(test) {
    const names = this.view.shown ? this.lanes.names.slice(...this.lanes.visible(3)).filter(test) : [];
    return names.length ? { rows: names.map((name) => this.rows.get(name).row), ...this.window } : {};
  }

  /** A strip of a fixed view is kept once it is whole: the daemon's memory will lose that time before long. */
  wanted() {
    const { fixed } = this.view;
    this.askedFor = fixed;
    const isWhole = (strip) => fixed && strip?.view === fixed && (strip.last ?? strip.heard) >= fixed.end;
    return this.#ask((name) => !isWhole(this.strips.get(name)));
  }

  wantedOfPast() {
    return this.#ask((name) => {
      const [strip, { start, end }] = [this.strips.get(name), this.view.shown];
      const held = Math.min(strip?.first ?? Infinity, end, this.now);
      return strip && held > start && !this.past.covers(name, this.window, held);
    });
  }

  /** What the journal should be asked for, the most urgent first. */
  searches() {
    if (this.forwards ?? true) return []; // A forwarder has no alerts, and the layout says whether this is one.
    const { chosen, chosenId, view: { fixed, until }, filtered } = this;
    const channel = filtered.length < this.names.length && encodeURIComponent(filtered).length < LONGEST_FILTER ? filtered : [];
    const [from, to] = fixed ? [fixed.start, fixed.end] : [];
    return [
      ...searchesFor(chosenId ? [chosenId] : []),
      ...searchesFor(chosen?.alerts ?? []),
      ...Object.entries(this.lengths).map(([kind, latest]) => search({ kind, latest, to: until, channel })),
      search({ kind: ["change", "exceedance", "health"], latest: MARKS, to, channel }),
      ...(fixed ? [search({ kind: "exceedance", from, to }), search({ kind: "warning", latest: MARKS, from, to, channel })] : []),
    ];
  }

  setLayout({ source, tick, channels, complete, positions, edges, has_graph, routes, only_onsets, forwards }) {
    this.tick = 1000 * tick || this.tick;
    this.view.suit(this.tick);
    this.rows = new Map(channels.map(([name, analysed], row) => [name, { row, analysed }]));
    const sorted = [...this.rows.keys()].sort(inOrder);
    const analysed = sorted.filter((name) => this.rows.get(name).analysed);
    this.names = [...new Set([...analysed, ...sorted])];
    Object.assign(this, { source, complete, forwards, anyAnalysed: analysed.length > 0, onlyOnsets: only_onsets, short: shortNames(analysed) });
    this.map.setGraph(this.anyAnalysed ? analysed : sorted, edges, positions);
    byId("source").textContent = source;
    document.body.classList.toggle("forwarder", forwards);
    byId("graph-note").textContent = has_graph ? count(edges.length, "edge") + (routes ? `, ${count(routes, "route")}` : "") : "no graph yet";
    byId("empty").hidden = channels.length > 0;
    byId("lanes").hidden = channels.length === 0;
    this.refresh();
  }

  setState({ now, alerts, window, verdict, warming }) {
    this.clock.hear(now);
    this.clock.advance(this.view.span);
    for (const [name, strip] of window ? unpackWindow(window) : []) {
      this.strips.delete(name);
      this.strips.set(name, { ...strip, view: this.askedFor, heard: now });
      if (this.strips.size > 200) this.strips.delete(this.strips.keys().next().value);
      this.hasValues ||= strip.picks?.some((pick) => pick[3]);
    }
    this.stale = true;
    if (this.paused) return this.#hold(alerts);
    setText("verdict", verdict ?? "");
    byId("trial").hidden = !verdict;
    for (const alert of alerts) this.book.add(alert);
    const warmed = JSON.stringify(warming) !== JSON.stringify(this.warming);
    this.warming = warming;
    if (alerts.length || warmed) this.refresh();
    else this.#frame();
  }

  /** However long the pause, no incident is lost to make room. */
  #hold(alerts) {
    const { news } = this.paused;
    for (const alert of alerts) news.set(alert.id, alert);
    for (const [id, { kind }] of news) {
      if (news.size <= 4 * ALERTS_KEPT) break;
      if (kind !== "incident") news.delete(id);
    }
  }

  setPast(alerts) {
    // The journal goes on during a pause, so its answers hold news too.
    const isNews = (alert) => this.paused && parseTime(alert.issued) > this.paused.now;
    if (this.paused) this.#hold(alerts.filter(isNews));
    for (const alert of alerts) if (!isNews(alert)) this.book.add(alert);
    this.hasValues ||= [...this.past.strips.values()].some((strip) => strip.outline || strip.picks?.some((pick) => pick[3]));
    this.refresh();
  }

  setConnected(connected) {
    const unseen = [...(this.paused?.news.values() ?? [])].filter(({ kind, id }) => kind === "incident" && !this.book.find(id)).length;
    const [state, text] = !connected ? ["lost", "Disconnected, retrying"]
      : unseen ? ["lost", `Paused, with ${count(unseen, "new incident")}`]
      : this.paused ? ["idle", "Paused"]
      : this.clock.now === null ? ["idle", "Waiting for data"]
      : this.clock.stillFor > Math.max(STALE_MS, 5 * this.tick) ? ["idle", "No new data"]
      : ["live", "Live"];
    setText("link", text);
    byId("link").dataset.state = state;
    document.body.classList.toggle("lost", !connected);
  }

  #frame() {
    if (this.focus && this.isFramed) this.view.fix(framing(this.book, this.focus, this.tick, this.now ?? undefined));
  }

  /** Bring the lists up to date with the alerts, the filter and the choice. */
  refresh() {
    const { book, names } = this;
    const matches = nameFilter(byId("filter").value);
    const passes = (alert) => channelsOf(alert).some(matches);
    this.chosen = book.find(this.chosenId);
    this.focus = book.find(this.focusId) ?? focusOf(book, this.chosen);
    this.#frame();
    this.filtered = names.filter(matches);
    this.lanes.names = focusFirst(this.filtered, this.focus);
    const total = `${this.complete ? "" : "the first "}${count(names.length, "channel")}`;
    byId("channel-count").textContent = this.filtered.length < names.length ? `${this.filtered.length} of ${total}` : names.length ? total : "";
    [this.warnings, this.exceedances] = ["warning", "exceedance"].map((kind) => book.open(kind).filter(passes));
    this.changes = book.standing("change");
    this.events = book.standing("event").sort((a, b) => a.at - b.at);
    showRecord(byId("record"), book.record(), "the last ");
    const warming = this.warming.names.filter(matches);
    showHealth(book.open("health").filter(passes), this.filtered.length, { names: warming, count: byId("filter").value ? warming.length : this.warming.count });
    const open = book.open("incident");
    document.title = `${open.length ? `(${open.length}) ` : ""}NetCP · ${this.source ?? ""}`;
    this.#list(passes, open.filter((incident) => !passes(incident)).length);
    this.stale = true;
  }

  /** The open incidents and faults, and then the newest. `hidden` open incidents fail the filter. */
  #list(passes, hidden) {
    const { book, chosen, chosenId, feed, view: { until } } = this;
    const isOpen = (alert) => alert.status === "open" && alert.kind !== "event";
    const [lists, hasMore] = [{}, {}];
    for (const [kind, length] of Object.entries(this.lengths)) {
      const found = book.all(kind).filter((alert) => (alert.at < until || isOpen(alert)) && passes(alert));
      lists[kind] = found.sort((a, b) => isOpen(b) - isOpen(a) || b.at - a.at).slice(0, length).filter((alert) => !alert.retracted);
      if (chosen?.kind === kind && !lists[kind].includes(chosen)) lists[kind].push(chosen);
      hasMore[kind] = found.length >= length && length < LISTED.most;
    }
    feed.show(lists, this.now);
    byId("earlier").hidden = !hasMore[feed.tab];
    if (chosen && !this.isRevealed) feed.reveal(chosen);
    this.isRevealed = Boolean(chosen);
    setText("feed-note", [
      chosenId && !chosen && this.past.answered.has(search({ id: chosenId })) && "The alert that this address names is not in the journal.",
      until < Infinity && `Up to ${formatMoment(until, Math.max(this.tick, 1000), true)}.`,
      byId("filter").value && (hidden ? `The filter hides ${count(hidden, "open incident")}.` : "Only for channels that pass the filter."),
    ].filter(Boolean).join(" "));
  }

  /** Called for each frame of the screen. It draws only if something has moved by part of a pixel. */
  animate() {
    this.clock.advance(this.view.span);
    const { now, view: { shown, span } } = this;
    const moved = Math.abs(now - this.drawnAt) > span / this.lanes.plotWidth / 2;
    if (!shown || !(this.stale || moved)) return;
    [this.stale, this.drawnAt] = [false, now];
    const warnings = this.warnings.filter((warning) => now < warning.at + 1000 * warning.horizon);
    const expected = new Map(warnings.map((warning) => [warning.channel, warning]));
    this.lanes.onlyPicks = this.onlyOnsets && !this.hasValues;
    this.lanes.draw({ ...shown, now: now ?? Infinity, describe: (name) => this.describeLane(name, shown, expected.get(name)) });
    this.drawMap(Math.min(now, shown.end), shown.end < now ? [] : [...expected.values()]);
    showWarnings(this.exceedances, warnings, now, this.short);
    if (now !== null) setText("clock", `${formatMoment(now, Math.max(this.tick, 100), true)} UTC`);
  }

  /** What is in focus, or else the events under way at `time`. The caption is of the newest. */
  drawMap(time, warnings) {
    const { focus, now, tick } = this;
    const recent = (event) => event.at <= time && time - event.members.at(-1).at < this.fade;
    const events = focus ? [focus].filter((alert) => alert.members) : this.events.filter(recent);
    this.map.draw({ lit: focus ? litBy(focus, tick) : this.litAt(time), events, warnings, now, tick });
    setText("route", events.length ? describeRoute(events.at(-1), this) : focus ? "" : "No cascade is under way.");
  }

  describeLane(name, view, warning) {
    const { book, now } = this;
    const [strip, faults] = [this.strips.get(name), book.on(name, "health")];
    const isOld = strip && Math.min(strip.first ?? Infinity, now) > view.start;
    const earlier = isOld ? this.past.strips.get(name) : undefined;
    const [fault, adrift] = [faults.find(({ status }) => status === "open"), strip?.last && !this.paused ? strip.last - now : 0];
    const present = fault ? conditionOf(fault)
      : this.warming.names.includes(name) ? "warming up"
      : Math.abs(adrift) > this.view.span ? `${formatDuration(Math.abs(adrift))} ${adrift > 0 ? "ahead" : "behind"}`
      : this.anyAnalysed && !this.rows.get(name).analysed ? "no alerts of its own"
      : "";
    const note = earlier?.problem ?? (view.end >= now ? present : strip?.outline && strip.first > view.end && earlier?.picks ? "not in the record" : "");
    const outages = faults.map((each) => ({ start: each.at, end: each === fault ? now : parseTime(each.issued), label: each === fault ? "" : conditionOf(each) }));
    const onsets = onsetMarks(book, name, this.focus, this.tick, view);
    return { strip, earlier, scale: strip, note, fault, outages, onsets, exceedances: book.on(name, "exceedance"), expected: expectedBand(warning) };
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
page.past.follow(page);
