// Fetches what is older than the daemon's memory: alerts from its journal, and signals from its record.

import { sleep } from "./link.js";
import { unpackWindow } from "./strips.js";

const IDLE_MS = 200;
const RETRY_MS = 3000;
const RENEW_MS = 15000; // for a strip that the record may since have more of
const STRIPS_KEPT = 200;
const IDS_AT_ONCE = 250; // An address can be 8 kB long.

/** A search of `/alerts`. Times are milliseconds, and a list is a repeated parameter. */
export function search({ from, to, ...others }) {
  const times = Object.entries({ from, to }).filter(([, time]) => isFinite(time ?? NaN));
  return `${new URLSearchParams([
    ...times.map(([name, time]) => [name, new Date(time).toISOString()]),
    ...Object.entries(others).flatMap(([name, values]) => [values].flat().map((value) => [name, value])),
  ])}`;
}

export const searchesFor = (ids) =>
  Array.from({ length: Math.ceil(ids.length / IDS_AT_ONCE) }, (_, k) => search({ id: ids.slice(k * IDS_AT_ONCE, (k + 1) * IDS_AT_ONCE) }));

export class Past {
  strips = new Map();
  answered = new Set(); // of the searches that are wanted now

  /**
   * For ever, and one request at a time. `page.searches()` and `page.wantedOfPast()` say what is
   * wanted, and `page.setPast(alerts)` is told of each answer.
   */
  async follow(page) {
    for (;;) {
      try {
        const isBusy = !document.hidden && ((await this.#fetchAlerts(page)) | (await this.#fetchStrips(page)));
        await sleep(isBusy ? 0 : IDLE_MS);
      } catch {
        await sleep(RETRY_MS); // The daemon is busy, or it is gone and the page says so.
      }
    }
  }

  /** Whether a lane's strip of the past serves for a window, of which memory holds the time from `held`. */
  covers(name, { start, step }, held) {
    const strip = this.strips.get(name);
    if (!strip || strip.step !== step || strip.start > start) return false;
    const end = strip.start + strip.step * strip.columns;
    return (!strip.problem && Math.min(end, strip.now) >= held) || (end >= held && performance.now() - strip.fetched < RENEW_MS);
  }

  async #fetchAlerts(page) {
    const wanted = page.searches();
    this.answered = new Set(wanted.filter((query) => this.answered.has(query)));
    const query = wanted.find((each) => !this.answered.has(each));
    if (!query) return false;
    const response = await fetch(`alerts?${query}`);
    if (response.status >= 500) throw new Error(response.statusText);
    const alerts = response.ok ? await response.json() : [];
    this.answered.add(query);
    page.setPast(alerts);
    return true;
  }

  async #fetchStrips(page) {
    const [wanted, { now }] = [page.wantedOfPast(), page];
    if (!wanted.rows?.length) return false;
    const response = await fetch(`page/past?${new URLSearchParams(wanted)}`);
    if (!response.ok) throw new Error(response.statusText);
    for (const [name, strip] of unpackWindow(await response.json())) {
      this.strips.delete(name);
      this.strips.set(name, { ...strip, now, fetched: performance.now() });
      if (this.strips.size > STRIPS_KEPT) this.strips.delete(this.strips.keys().next().value);
    }
    page.setPast([]);
    await sleep(IDLE_MS);
    return true;
  }
}
