// The whole stretch at a glance: a stem for each event, as tall as it has channels.

import { freshContext, palette, setFont } from "./common.js";
import { drawAxis } from "./lanes.js";

const REACH = 12; // pixels from a stem within which a click picks it

export class Timeline {
  /** `choose(event)` is called on a click. It is as wide as the plot of `lanes`. */
  constructor(canvas, lanes, choose) {
    Object.assign(this, { canvas, lanes, stems: [] });
    canvas.addEventListener("click", ({ offsetX, offsetY }) => {
      const distance = ([x, y]) => Math.hypot(x - offsetX, (y - offsetY) / 2);
      const [nearest] = this.stems.filter(([x]) => Math.abs(x - offsetX) < REACH).sort((a, b) => distance(a) - distance(b));
      if (nearest) choose(nearest[2]);
    });
  }

  /** `view` is the part that the lanes show. */
  draw({ start, end }, events, view, chosen) {
    const { pen, height } = freshContext(this.canvas);
    const { gutter, plotWidth } = this.lanes;
    const x = (time) => gutter + ((time - start) / (end - start)) * plotWidth;
    const largest = Math.max(...events.map((event) => event.members.length));
    drawAxis({ pen, x, start, end, gutter, plotWidth }, height);
    setFont(pen, 11, palette.muted);
    if (gutter) pen.fillText(`up to ${largest.toLocaleString("en")} channels`, 14, height - 16);
    this.stems = events.map((event) => [x(event.at), height - ((height - 28) * event.members.length) / largest, event]);
    Object.assign(pen, { fillStyle: palette.change, globalAlpha: 0.7 });
    for (const [left, top] of this.stems) pen.fillRect(left - 0.5, top, events.length > 100 ? 1 : 2, height);
    Object.assign(pen, { fillStyle: palette.text, globalAlpha: 0.14 });
    if (view.end - view.start < end - start) pen.fillRect(x(view.start) - 3, 22, x(view.end) - x(view.start) + 6, height);
    pen.globalAlpha = 1;
    for (const [left, top, event] of this.stems) if (event === chosen) pen.fillRect(left - 3, top - 3, 6, 6);
  }
}
