// Small things that the page and the report share. Times are milliseconds since 1970.

export const byId = (id) => document.getElementById(id);

/** An element. Strings become text nodes, so a channel's name can never be taken for markup. */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  if (made.classList.contains("name")) made.title = made.textContent; // It is cut short if it does not fit.
  return made;
}

export const percent = (probability) => `${Math.round(100 * probability)}%`;

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

/** A Map from each key to its items. */
export function groupBy(items, keyOf) {
  const groups = new Map();
  items.forEach((item, index) => {
    const key = keyOf(item, index);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  });
  return groups;
}

export const inOrder = new Intl.Collator("en", { numeric: true }).compare;

/** A function giving each channel's shortest clear name: FROB for BP.FROB..BP1, if it is alone. */
export function shortNames(names) {
  const station = (name) => /^(?:[A-Z0-9]{1,2}\.|EEG )([A-Za-z0-9-]+)(?:\.\w*\.\w+)?$/.exec(name)?.[1] ?? name;
  const sharing = new Map();
  for (const name of names) sharing.set(station(name), (sharing.get(station(name)) ?? 0) + 1);
  return (name) => (sharing.get(station(name)) === 1 ? station(name) : name);
}

/** A test for names that hold any of the comma-separated terms. `*` and `?` work as in a shell. */
export function nameFilter(text) {
  const terms = text.split(",").map((term) => term.trim()).filter(Boolean);
  const escaped = (term) =>
    term.replace(/[.+^${}()|[\]\\]/g, "\\$&").replace(/\*+/g, ".*").replaceAll("?", ".");
  const pattern = new RegExp(terms.map(escaped).join("|"), "is");
  return (name) => pattern.test(name);
}

/** Read a setting that outlives a reload, or write it. `storage` is "localStorage" or "sessionStorage". */
export function remembered(storage, name, value) {
  try {
    if (value !== undefined) window[storage].setItem(`netcp ${name}`, value);
    return window[storage].getItem(`netcp ${name}`);
  } catch {
    return null; // The browser's settings forbid it.
  }
}

/** The alert that the address names, as a notification's link does. */
export const linkedId = () => new URLSearchParams(location.hash.slice(1)).get("alert");

export const addressOf = (alert) => `#${new URLSearchParams({ alert: alert.id })}`;

export const showAddress = (alert) => history.replaceState(null, "", alert ? addressOf(alert) : location.href.split("#")[0]);

/** The style sheet's colours, for drawing on a canvas. */
export const palette = {};

/** Follow the system's light or dark setting until the button overrides it. */
export function followTheme(button, redraw) {
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)");
  const apply = (dark) => {
    root.dataset.theme = dark ? "dark" : "light";
    const style = getComputedStyle(root);
    for (const key of "panel raised rule text muted trace edge change warning alarm fault sans".split(" ")) {
      palette[key] = style.getPropertyValue(`--${key}`).trim();
    }
    redraw();
  };
  const follow = () => apply((remembered("localStorage", "theme") ?? (system.matches ? "dark" : "light")) === "dark");
  system.addEventListener("change", follow);
  button.addEventListener("click", () => {
    apply(root.dataset.theme !== "dark");
    remembered("localStorage", "theme", root.dataset.theme);
  });
  follow();
}

/** A cleared context, sharp on any screen, that is drawn on in CSS pixels. */
export function freshContext(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const [wide, high] = [width, height].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== wide || canvas.height !== high) Object.assign(canvas, { width: wide, height: high });
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.textBaseline = "middle";
  return { pen, width, height };
}

export function setFont(pen, size, colour, align = "left", weight = 400) {
  Object.assign(pen, { font: `${weight} ${size}px ${palette.sans}`, fillStyle: colour, textAlign: align });
}

/** The text, cut short with an ellipsis if it is wider than `width`. */
export function fitText(pen, text, width) {
  const needed = pen.measureText(text).width;
  return needed <= width ? text : `${text.slice(0, Math.max(1, (text.length * width) / needed - 2))}…`;
}

/** Text on a rim of the background colour, so that it can be read over lines. */
export function haloText(pen, text, x, y) {
  Object.assign(pen, { strokeStyle: palette.panel, lineWidth: 4, lineJoin: "round" });
  pen.strokeText(text.replaceAll(" ", "-"), x, y); // A space has no rim, and lines would show through.
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}
