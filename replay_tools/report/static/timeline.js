// The whole stretch at a glance: a stem for each alert in the list, the most important tallest.

import { freshContext, palette, setFont } from "./common.js";
import { drawAxis } from "./lanes.js";

const REACH = 12; // pixels from a stem within which a click picks it

export class Timeline {
  /** `choose(alert)` is called on a click. It is as wide as the plot of `lanes`. */
  constructor(canvas, lanes, choose) {
    Object.assign(this, { canvas, lanes, stems: [] });
    canvas.addEventListener("click", ({ offsetX, offsetY }) => {
      const distance = ([x, y]) => Math.hypot(x - offsetX, (y - offsetY) / 2);
      const [nearest] = this.stems.filter(([x]) => Math.abs(x - offsetX) < REACH).sort((a, b) => distance(a) - distance(b));
      if (nearest) choose(nearest[2]);
    });
  }

  /** `alerts` are in order of importance, and `view` is the part that the lanes show. */
  draw({ start, end }, alerts, view, chosen) {
    const { pen, height } = freshContext(this.canvas);
    const { gutter, plotWidth } = this.lanes;
    const x = (time) => gutter + ((time - start) / (end - start)) * plotWidth;
    drawAxis({ pen, x, start, end, gutter, plotWidth }, height);
    setFont(pen, 11, palette.muted);
    if (gutter) pen.fillText("by importance", 12, height - 16);
    this.stems = alerts.map((alert, rank) => [x(alert.at), height - (height - 28) / (1 + rank) ** 0.35, alert]);
    for (const [left, top, alert] of this.stems) {
      pen.fillStyle = alert.severity === "critical" ? palette.alarm : palette.change;
      pen.fillRect(left - 0.5, top, alerts.length > 100 ? 1 : 2, height);
    }
    Object.assign(pen, { fillStyle: palette.text, globalAlpha: 0.14 });
    if (view.end - view.start < end - start) pen.fillRect(x(view.start) - 3, 22, x(view.end) - x(view.start) + 6, height);
    pen.globalAlpha = 1;
    for (const [left, top, alert] of this.stems) if (alert === chosen) pen.fillRect(left - 3, top - 3, 6, 6);
  }
}
