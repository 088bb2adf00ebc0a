// The lead-lag graph, lit where a cascade is crossing it.

import { stepsOf } from "./alerts.js";
import { fitText, freshContext, groupBy, haloText, palette, setFont, shortNames } from "./common.js";
import { boundsOf, layOut } from "./layout.js";
import { formatDuration } from "./times.js";

const MAX_LABELLED = 80;
const FEW_EDGES = 40; // More are drawn faintly, and without their delays.
const LONGEST_ROUTE = 300; // channels
const MARGIN = { x: 38, y: 28 };

export class GraphMap {
  constructor(canvas, redraw) {
    this.canvas = canvas;
    this.setGraph([], [], {});
    new ResizeObserver(redraw).observe(canvas);
    canvas.addEventListener("pointermove", (event) => (canvas.title = this.#nameAt(event.offsetX, event.offsetY)));
  }

  setGraph(names, edges, positions) {
    const known = new Set(names);
    this.edges = edges.filter(({ leader, follower }) => known.has(leader) && known.has(follower));
    this.short = shortNames(names);
    Object.assign(this, layOut(names, this.edges, new Map(Object.entries(positions))));
    this.bounds = boundsOf(this.on === "head" ? [...this.places.values(), [-0.95, -1], [0.95, 0.95]] : this.places);
  }

  /**
   * `lit` maps a channel to `{time, glow}`: when it changed, and how brightly to show it (0 to 1).
   * `warnings` are the open ones, each drawn as a pulse that reaches its channel when it is due.
   * `events` have their routes and origins drawn, and `past` origins are a dot each.
   */
  draw({ lit = new Map(), warnings = [], events = [], past = [], now = 0, tick, delays = false }) {
    const { pen, width, height } = freshContext(this.canvas);
    if (!this.places.size) return;
    const { at, scale, onCanvas } = this.#project(width, height);
    const room = Math.sqrt((width * height) / this.places.size);
    const radius = Math.max(1.5, Math.min(6, (this.on === "ground" ? 0.075 : 0.14) * room));
    const [frame, few] = [{ pen, at, radius, width }, this.edges.length <= FEW_EDGES];
    const located = (origins) => (this.on === "ground" ? origins.filter(Boolean) : []);
    if (this.on === "ground") drawScaleBar(pen, scale, width, height);
    if (this.on === "head") drawHead(pen, onCanvas([0, 0]), scale);
    pen.globalAlpha = few ? 1 : lit.size || past.length ? 0.16 : 0.5;
    drawArrows(frame, this.edges, palette.edge, 1.1);
    Object.assign(pen, { fillStyle: palette.change, globalAlpha: lit.size ? 0.12 : 0.45 });
    for (const origin of located(past)) pen.fill(discs([onCanvas(placeOf(origin))], 2));
    for (const [glow, edges] of byGlow(this.#crossed(lit, events, at, tick), (edge) => lit.get(edge.follower).glow)) {
      pen.globalAlpha = glow;
      drawArrows(frame, edges, palette.change, few ? 2 : 1.5);
    }
    pen.globalAlpha = 1;
    drawNodes(frame, [...this.places.keys()], lit);
    for (const warning of warnings) drawWarning(frame, warning, now);
    if (this.places.size <= MAX_LABELLED) this.#drawLabels(frame, lit, delays && few);
    for (const origin of located(events.map((event) => event.origin))) {
      drawOrigin(pen, onCanvas(placeOf(origin)), scale * origin.horizontal_error, width, height);
    }
  }

  /** The channel under the pointer, whose label may be cut short or left out. */
  #nameAt(x, y) {
    const { at } = this.#project(this.canvas.clientWidth, this.canvas.clientHeight);
    const distance = (name) => Math.hypot(at(name)[0] - x, at(name)[1] - y);
    return [...this.places.keys()].filter((name) => distance(name) < 16).sort((a, b) => distance(a) - distance(b))[0] ?? "";
  }

  /** The steps that cascades have taken: across the map if there is one, and else along edges. */
  #crossed(lit, events, at, tick) {
    if (this.on) return events.flatMap((event) => routeOf(event, at, tick)).filter(({ follower }) => lit.has(follower));
    return this.edges.filter(({ leader, follower }) => lit.get(follower)?.time - lit.get(leader)?.time > tick / 2);
  }

  #project(width, height) {
    const { bounds } = this;
    let across = (width - 2 * MARGIN.x) / (bounds.width || 1e-9);
    let down = (height - 2 * MARGIN.y) / (bounds.height || 1e-9);
    if (this.on) across = down = Math.min(across, down);
    const onCanvas = (place) => [
      width / 2 + (place[0] - bounds.left - bounds.width / 2) * across,
      height / 2 + (place[1] - bounds.top - bounds.height / 2) * down,
    ];
    const at = (name) => this.places.get(name) && onCanvas(this.places.get(name));
    return { at, scale: across, onCanvas };
  }

  /** Each label takes the first free spot beside its node, and is left out if there is none. */
  #drawLabels({ pen, at, radius, width }, lit, delays) {
    const taken = [...this.places.keys()].map((name) => [...at(name), radius, radius]);
    const place = (text, spots) => {
      const half = pen.measureText(text).width / 2 + 1;
      const free = ([x, y]) => x > half && x < width - half &&
        taken.every(([u, v, wide, high]) => Math.abs(x - u) >= half + wide || Math.abs(y - v) >= 6 + high);
      const spot = spots(half).find(free);
      if (spot) taken.push([...spot, half, 6]);
      if (spot) haloText(pen, text, ...spot);
    };
    setFont(pen, 11, palette.text, "center", 500);
    for (const name of new Set([...lit.keys(), ...this.places.keys()].filter(at))) {
      pen.fillStyle = !lit.size || lit.has(name) ? palette.text : palette.muted;
      const [[x, y], gap] = [at(name), radius + 9];
      const beside = (half) => [[x, y - gap], [x, y + gap], [x + half + gap - 5, y], [x - half - gap + 5, y]];
      place(fitText(pen, this.short(name), 110), beside);
    }
    setFont(pen, 10, palette.muted, "center");
    for (const { leader, follower, delay } of delays ? this.edges : []) {
      const along = () => [0.5, 0.35, 0.65].map((share) => between(at(leader), at(follower), share));
      if (delay != null) place(formatDuration(1000 * delay), along);
    }
  }
}

const between = ([x, y], [u, v], share) => [x + share * (u - x), y + share * (v - y)];

/** A cascade's way across a map: to each channel from the nearest that it had reached in an earlier tick. */
function routeOf(event, at, tick) {
  const [route, reached] = [[], []];
  for (const step of stepsOf({ members: event.members.slice(0, LONGEST_ROUTE) }, tick)) {
    const arrived = step.filter(({ channel }) => at(channel)).map(({ channel }) => [channel, ...at(channel)]);
    for (const [follower, x, y] of reached.length ? arrived : []) {
      const distances = reached.map(([, u, v]) => Math.hypot(u - x, v - y));
      route.push({ leader: reached[distances.indexOf(Math.min(...distances))][0], follower });
    }
    reached.push(...arrived);
  }
  return route;
}

function drawHead(pen, [x, y], radius) {
  const outline = discs([[x, y]], radius);
  for (const side of [-1, 1]) {
    outline.moveTo(x + 0.1 * side * radius, y - 0.995 * radius);
    outline.lineTo(x, y - 1.1 * radius);
  }
  Object.assign(pen, { strokeStyle: palette.edge, lineWidth: 1 });
  pen.stroke(outline);
}

/** Items in a few groups by brightness, so that thousands of them take a few strokes. */
const byGlow = (items, glowOf) => groupBy(items, (item) => Math.ceil(8 * glowOf(item)) / 8);

function drawArrows({ pen, at, radius }, edges, colour, thickness) {
  const [shafts, heads] = [new Path2D(), new Path2D()];
  for (const { leader, follower } of edges) {
    const [[x, y], [u, v]] = [at(leader), at(follower)];
    const length = Math.hypot(u - x, v - y);
    if (length < 2 * radius) continue;
    const [dx, dy, size] = [(u - x) / length, (v - y) / length, 1.3 * radius];
    const [tipX, tipY] = [u - dx * (radius + 1), v - dy * (radius + 1)];
    shafts.moveTo(x, y);
    shafts.lineTo(tipX - dx * size, tipY - dy * size);
    heads.moveTo(tipX, tipY);
    for (const side of [0.45, -0.45]) heads.lineTo(tipX - size * (dx + side * dy), tipY - size * (dy - side * dx));
  }
  Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: radius < 3 ? 0.7 : thickness });
  pen.stroke(shafts);
  pen.fill(heads);
}

function discs(points, radius) {
  const path = new Path2D();
  for (const [x, y] of points) {
    path.moveTo(x + radius, y);
    path.arc(x, y, radius, 0, 2 * Math.PI);
  }
  return path;
}

function drawNodes({ pen, at, radius }, names, lit) {
  const all = discs(names.map(at), radius);
  Object.assign(pen, { fillStyle: radius < 3 ? palette.edge : palette.panel, strokeStyle: palette.trace, lineWidth: 1.5 });
  pen.fill(all);
  if (radius >= 3) pen.stroke(all);
  pen.fillStyle = palette.change;
  for (const [glow, group] of byGlow(names.filter((name) => lit.has(name)), (name) => lit.get(name).glow)) {
    pen.globalAlpha = 0.2 * glow;
    if (radius >= 3) pen.fill(discs(group.map(at), 2 * radius));
    pen.globalAlpha = glow;
    pen.fill(discs(group.map(at), radius + 0.75));
  }
  pen.globalAlpha = 1;
}

function drawWarning({ pen, at, radius }, { channel, leader, via, at: due, lag }, now) {
  if (!at(channel)) return;
  Object.assign(pen, { strokeStyle: palette.warning, fillStyle: palette.warning, lineWidth: radius < 5 ? 1.2 : 2 });
  pen.setLineDash(radius < 5 ? [] : [4, 3]);
  pen.stroke(discs([at(channel)], 1.8 * radius));
  pen.setLineDash([]);
  const travelled = 1 - (due - now) / (1000 * lag);
  // Over several edges, a straight line from the leader would follow none of them.
  if (via === leader && at(leader) && travelled > 0 && travelled < 1) {
    pen.fill(discs([between(at(leader), at(channel), travelled)], 0.6 * radius));
  }
}

const placeOf = ({ x, y }) => [x, -y];

/** A star in a circle of doubt. One that is off the map is hollow, at the nearest edge. */
function drawOrigin(pen, [x, y], doubt, width, height) {
  const [u, v] = [Math.min(Math.max(x, 10), width - 10), Math.min(Math.max(y, 10), height - 10)];
  const star = new Path2D();
  for (let k = 0; k < 10; k++) {
    const [reach, angle] = [k % 2 ? 3.5 : 8.5, (k * Math.PI) / 5];
    star.lineTo(u + reach * Math.sin(angle), v - reach * Math.cos(angle));
  }
  star.closePath();
  Object.assign(pen, { strokeStyle: palette.text, fillStyle: palette.text, lineWidth: 1, globalAlpha: 0.12 });
  pen.fill(discs([[x, y]], doubt || 0));
  pen.globalAlpha = 1;
  if (u === x && v === y) pen.fill(star);
  else pen.stroke(star);
}

function drawScaleBar(pen, pixelsPerKm, width, height) {
  const power = 10 ** Math.floor(Math.log10(width / 5 / pixelsPerKm));
  const km = power * [5, 2, 1].find((factor) => factor * power * pixelsPerKm <= width / 5 + 1e-6);
  setFont(pen, 10, palette.muted);
  pen.fillRect(14, height - 10, km * pixelsPerKm, 1);
  const [size, unit] = km < 1 ? [1000 * km, "m"] : [km, "km"];
  pen.fillText(`${Number(size.toPrecision(1))} ${unit}`, 20 + km * pixelsPerKm, height - 10);
}
