// Where to draw each channel of the graph: on the ground if we know, else in order of arrival.

import { onScalp } from "./scalp.js";

/** `{places, on}`: a Map from name to [x, y], and what it is on: the "ground" (in km), a "head" or null. */
export function layOut(names, edges, positions) {
  const located = names.filter((name) => positions.has(name));
  const spots = new Set(located.map((name) => String(positions.get(name))));
  if (spots.size > 1 && 2 * located.length >= names.length) {
    return { places: onTheGround(names, positions), on: "ground" };
  }
  const electrodes = new Map(names.filter(onScalp).map((name) => [name, [onScalp(name)[0], -onScalp(name)[1]]]));
  // A plant's P1, P2 and T1 are no electrodes, so it takes several, and nearly all the names.
  if (new Set([...electrodes.values()].map(String)).size >= Math.max(6, 0.8 * names.length)) {
    return { places: onTheGround(names, electrodes), on: "head" };
  }
  return { places: edges.length ? byArrival(names, edges) : inRows(names, 0, 0), on: null };
}

/** North is up. Channels with no position go in a row underneath. */
function onTheGround(names, positions) {
  const places = new Map();
  for (const name of names) {
    if (positions.has(name)) places.set(name, [positions.get(name)[0], -positions.get(name)[1]]);
  }
  const { left, top, width, height } = boundsOf(places);
  const size = Math.max(width, height);
  names.filter((name) => !places.has(name)).forEach((name, index, rest) => {
    places.set(name, [left + (size * (index + 0.5)) / rest.length, top + height + 0.2 * size]);
  });
  return places;
}

/** Leaders to the left of their followers, and channels with no edge underneath. */
function byArrival(names, edges) {
  const leaders = new Map();
  for (const { leader } of edges) leaders.set(leader, []);
  for (const { follower } of edges) leaders.set(follower, []);
  for (const { leader, follower } of edges) leaders.get(follower).push(leader);
  const depths = depthsOf(leaders);
  const columns = [];
  for (const name of names) if (depths.has(name)) (columns[depths.get(name)] ??= []).push(name);
  const tallest = Math.max(2, ...columns.flatMap((column) => column.length));
  const places = new Map();
  const pull = (name) => leaders.get(name).map((leader) => places.get(leader)?.[1]).find(isFinite) ?? 0;
  columns.forEach((column, depth) => {
    column.sort((a, b) => pull(a) - pull(b));
    const stagger = depth % 2 ? 0.2 : -0.2; // so that an edge that skips a column misses its nodes
    column.forEach((name, row) => places.set(name, [depth, (tallest * (row + 0.5)) / column.length + stagger]));
  });
  const alone = names.filter((name) => !places.has(name));
  return new Map([...places, ...inRows(alone, tallest + 0.7, columns.length - 1)]);
}

/** The length of the longest path to each channel. An edge that would close a cycle is ignored. */
function depthsOf(leaders) {
  const depths = new Map();
  const visit = (name) => {
    if (!depths.has(name)) {
      depths.set(name, -1);
      depths.set(name, 1 + Math.max(-1, ...leaders.get(name).map(visit)));
    }
    return depths.get(name);
  };
  for (const name of leaders.keys()) visit(name);
  return depths;
}

function inRows(names, top, width) {
  const across = Math.max(2, Math.ceil(Math.sqrt(1.5 * names.length)), Math.min(width, 6));
  const spacing = width ? width / (across - 1) : 1;
  return new Map(names.map((name, i) => [name, [spacing * (i % across), top + Math.floor(i / across)]]));
}

export function boundsOf(places) {
  const [xs, ys] = [0, 1].map((axis) => Array.from(places.values(), (place) => place[axis]));
  const [left, top] = [Math.min(...xs), Math.min(...ys)];
  return { left, top, width: Math.max(...xs) - left, height: Math.max(...ys) - top };
}
