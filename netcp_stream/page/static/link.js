// The connection to the daemon, and a clock that runs smoothly between its answers.

const POLL_MS = 250;
const RETRY_MS = { first: 500, most: 4000 };
const TIMEOUT_MS = 10000;

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

class Busy extends Error {}

/**
 * Poll for ever. `page.wanted()` says which strips to ask for; the answers go to `page.setLayout`
 * and `page.setState`, and news of the connection to `page.setConnected`.
 */
export async function follow(page) {
  let [run, since, version, wait, retry] = ["", 0, null, 0, RETRY_MS.first];
  const ask = async (path) => {
    const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    wait = 1000 * Number(response.headers.get("X-Wait")); // longer the more viewers there are
    if (!response.ok) throw response.status === 429 ? new Busy() : new Error(response.statusText);
    return response.json();
  };
  for (;;) {
    while (document.hidden) await sleep(POLL_MS);
    let state, layout;
    try {
      state = await ask(`page/state?${new URLSearchParams({ run, since, ...page.wanted() })}`);
      if (state.run !== run || state.layout !== version) layout = await ask("page/layout");
    } catch (error) {
      page.setConnected(error instanceof Busy);
      await sleep(error instanceof Busy ? wait * (1 + Math.random()) : retry);
      retry = Math.min(2 * retry, RETRY_MS.most);
      continue;
    }
    if (layout) page.setLayout(layout);
    page.setState(state);
    page.setConnected(true);
    [run, since, version, retry] = [state.run, state.since, layout?.version ?? version, RETRY_MS.first];
    await sleep(Math.max(wait, state.more ? 0 : POLL_MS));
  }
}

const SPEED_MEMORY_MS = 4000;
const COAST_MS = 1200; // how long time runs on after the last news of it
const EASE_MS = 250;

/** Data time, which comes in jumps of a packet, and at any speed in a replay. */
export class DataClock {
  now = null;
  #steps = []; // [wall time, data time] at each recent advance
  #read = 0;

  hear(time) {
    const wall = performance.now();
    if (time === null || time === this.#steps.at(-1)?.[1]) return;
    if (time < this.#steps.at(-1)?.[1]) this.#steps = [];
    this.#steps = [...this.#steps.filter(([then]) => wall - then < SPEED_MEMORY_MS), [wall, time]];
  }

  /** Milliseconds of wall time since data time last moved. */
  get stillFor() {
    return performance.now() - (this.#steps.at(-1)?.[0] ?? 0);
  }

  /** Move `now` on. It jumps if it is more than `span` adrift. */
  advance(span) {
    if (!this.#steps.length) return;
    const [[firstWall, first], [lastWall, last]] = [this.#steps[0], this.#steps.at(-1)];
    const elapsed = Math.min(performance.now() - this.#read, EASE_MS);
    const speed = this.stillFor < COAST_MS ? (last - first) / (lastWall - firstWall || 1) : 0;
    // A backlog arrives far faster than real time, and its speed must not carry the clock away.
    const furthest = last + Math.max(span / 20, COAST_MS);
    const target = Math.min(last + speed * this.stillFor, furthest);
    const coasted = Math.min((this.now ?? target) + speed * elapsed, furthest);
    const adrift = target - coasted;
    this.now = Math.abs(adrift) > span || Math.abs(adrift) < 1 ? target : coasted + (adrift * elapsed) / (2 * EASE_MS);
    this.#read = performance.now();
  }
}
