// Times in words and on an axis, from samples 10 ms apart to readings a year apart. All are UTC.

const [SECOND, MINUTE, HOUR, DAY] = [1e3, 6e4, 36e5, 864e5];
const MONTH = 30.44 * DAY;
const AXIS_STEPS = [
  ...[10, 20, 50, 100, 200, 500],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((n) => n * unit)),
  ...[1, 3, 6, 12, 24, 48, 96, 168, 336].map((n) => n * HOUR),
];
const AXIS_MONTHS = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200];

/** Date.parse, keeping the microseconds. */
export const parseTime = (text) => Date.parse(text) + Number(`0.${/\.\d{3}(\d+)/.exec(text)?.[1] ?? 0}`);

export const formatDate = (time) => new Date(time).toISOString().slice(0, 10);

/** The time of day, with no more digits than `precision` (in ms) deserves. */
const formatClock = (time, precision) =>
  new Date(time).toISOString().slice(11, precision < 100 ? 22 : precision < SECOND ? 21 : precision < MINUTE ? 19 : 16);

/** Slow data always has its date, and fast data if it is `dated`. */
export function formatMoment(time, precision, dated = false) {
  if (precision >= DAY) return formatDate(time);
  return `${dated || precision >= MINUTE ? `${formatDate(time)} ` : ""}${formatClock(time, precision)}`;
}

export function formatDuration(ms) {
  const seconds = ms / SECOND;
  if (seconds < 0.0995 && seconds > 0) return `${Math.round(ms)} ms`;
  if (seconds < 100) return `${seconds.toFixed(seconds < 10 ? 2 : 0)} s`;
  if (ms < HOUR) return `${Math.round(ms / MINUTE)} min`;
  if (ms < 2 * DAY) return `${Number((ms / HOUR).toFixed(ms < 10 * HOUR ? 1 : 0))} h`;
  return `${Math.round(ms / DAY).toLocaleString("en")} days`;
}

/** As roughly as a return period is known. */
export function formatPeriod(ms) {
  const years = Number((ms / (12 * MONTH)).toPrecision(2));
  return years < 2 ? formatDuration(ms) : years > 1000 ? "over 1,000 years" : `${years} years`;
}

/** At most `most` round times between two, as [time, label]. Midnight is labelled with its date. */
export function axisTicks(start, end, most) {
  const wanted = (end - start) / most;
  const step = AXIS_STEPS.find((each) => each >= wanted);
  if (!step) return monthTicks(start, end, AXIS_MONTHS.find((each) => each * MONTH >= wanted) ?? 12000);
  const ticks = [];
  for (let time = Math.ceil(start / step) * step; time <= end; time += step) {
    ticks.push([time, time % DAY || step < MINUTE ? formatClock(time, step) : formatDate(time)]);
  }
  return ticks;
}

function monthTicks(start, end, months) {
  const [ticks, first] = [[], new Date(start)];
  for (let month = months * Math.floor((12 * first.getUTCFullYear() + first.getUTCMonth()) / months); ; month += months) {
    const time = Date.UTC(Math.floor(month / 12), month % 12);
    if (time > end) return ticks;
    if (time >= start) ticks.push([time, formatDate(time).slice(0, months < 12 ? 7 : 4)]);
  }
}
