// The strips that `strips.py` packs, and what a lane makes of them: values in its unit, on a scale.

const LEVELS = 2 ** 16 - 2;
const NEAR = 4; // A threshold within this many times a lane's range is taken into its scale.
const NEAR_DECADES = 1.5; // and on a scale of amplitudes

/** A Map from channel to strip. */
export function unpackWindow({ start, step, columns, strips }) {
  return new Map(strips.map(([name, strip]) => [name, { ...strip, start, step, columns }]));
}

/** Each column's least and greatest level in turn; 0 is missing. Decoded when first drawn. */
function levelsOf(strip) {
  strip.levels ??= new Uint16Array(Uint8Array.from(atob(strip.outline), (each) => each.charCodeAt(0)).buffer);
  return strip.levels;
}

/** About one `{time, low, high, join}` a pixel. It is joined to the one before if that is within `join`. */
function pointsOf(strip, { start, end }, pixels, gain) {
  const levels = levelsOf(strip);
  const group = Math.max(1, Math.floor((end - start) / strip.step / pixels));
  const first = group * Math.max(0, Math.floor((start - strip.start) / strip.step / group) - 1);
  const last = Math.min(strip.columns, Math.ceil((end - strip.start) / strip.step) + 1);
  const join = Math.max(1.5 * group * strip.step, 3 * strip.interval);
  const value = (level) => (strip.least + ((level - 1) / LEVELS) * (strip.most - strip.least)) / gain;
  const points = [];
  for (let column = first; column < last; column += group) {
    let [low, high] = [Infinity, 0];
    for (let i = column; i < Math.min(column + group, last); i++) {
      if (levels[2 * i]) low = Math.min(low, levels[2 * i]);
      high = Math.max(high, levels[2 * i + 1]);
    }
    if (!high) continue;
    // A column that holds a single reading, such as one on the hour, is put at that round time.
    const [from, width] = [strip.start + column * strip.step, group * strip.step];
    const round = strip.interval * Math.ceil(from / strip.interval);
    const time = width <= strip.interval && round < from + width ? round : from + width / 2;
    points.push(gain > 0 ? { time, low: value(low), high: value(high), join } : { time, low: value(high), high: value(low), join });
  }
  return points;
}

/**
 * What a lane shows in a view: `{points, picks}`, in its unit. `earlier` is a strip of the time before
 * `strip` begins. A waveform that has a unit or a threshold is measured from its rest.
 */
export function contentOf({ strip, earlier, scale: { gain = 1, unit, limits = [], swings } = {} }, view, pixels) {
  const begins = strip?.first ?? Infinity;
  const traced = (each) => (each?.outline ? pointsOf(each, view, pixels, gain) : []);
  const points = [...traced(earlier).filter(({ time }) => time < begins || !strip?.outline), ...traced(strip)];
  if (swings && (unit || limits.length) && points.length) {
    const middles = points.filter((_, k) => k % 4 === 0).map(({ low, high }) => (low + high) / 2).sort((a, b) => a - b);
    const rest = middles[middles.length >> 1];
    for (const point of points) [point.low, point.high] = [point.low - rest, point.high - rest];
  }
  const picks = [...(earlier?.picks ?? []).filter(([time]) => time < begins), ...(strip?.picks ?? [])]
    .filter(([time]) => time >= view.start && time <= view.end)
    .map(([time, percent, phase, amplitude]) => ({ time, percent, phase, amplitude: Math.abs(amplitude / gain) }));
  return { points, picks: points.length || strip?.outline ? [] : picks.sort((a, b) => a.time - b.time) };
}

/** Round `{low, high}` for a trace. They hold its forecasts' medians, and the intervals and thresholds that are near. */
export function linearScale(points, limits, forecasts, isSwing) {
  const medians = forecasts.map((forecast) => forecast.peak);
  let [low, high] = [Math.min(...medians), Math.max(...medians)];
  for (const point of points) [low, high] = [Math.min(low, point.low), Math.max(high, point.high)];
  const range = isSwing ? Math.max(-low, high) : high - low;
  const within = (ranges) => (value) => value >= low - ranges * range && value <= high + ranges * range;
  const near = [...limits.filter(within(NEAR)), ...forecasts.flatMap((each) => [each.peak_low, each.peak_high]).filter(within(isSwing ? 1 : 2))];
  [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
  if (isSwing) [low, high] = [-Math.max(-low, high), Math.max(-low, high)];
  if (!(high > low)) return { low, high, step: 0, share: () => 0.5 };
  const step = 10 ** Math.floor(Math.log10((high - low) / 3));
  [low, high] = [step * Math.floor(low / step + 1e-3), step * Math.ceil(high / step - 1e-3)];
  return { low, high, step, share: (value) => (value - low) / (high - low) };
}

/** Whole decades, for amplitudes. Null if there are none. */
export function logScale(picks, limits, forecasts) {
  const logs = [...picks.map((pick) => pick.amplitude), ...forecasts.map((forecast) => forecast.peak)].filter((size) => size > 0).map(Math.log10).sort((a, b) => a - b);
  if (!logs.length) return null;
  const near = limits.map(Math.log10).filter((limit) => limit <= logs.at(-1) + NEAR_DECADES);
  const top = Math.ceil(Math.max(logs.at(-1), ...near));
  const bottom = Math.min(top - 2, Math.floor(logs[0] - 0.2));
  return { low: 10 ** bottom, high: 10 ** top, step: 10 ** bottom, share: (value) => (Math.log10(value) - bottom) / (top - bottom) };
}
