// Every edge's probability: a row for each leader and a column for each follower.

import { fitText, freshContext, palette, percent, setFont, shortNames } from "./common.js";

export class HeatMap {
  /** `cells` holds [leader, follower, probability], by index. `note` tells of the one pointed at. */
  constructor(canvas, note, names, cells) {
    Object.assign(this, { canvas, cells, labels: names.map(shortNames(names)) });
    const probabilities = new Map(cells.map(([i, j, probability]) => [`${i},${j}`, probability]));
    const explain = () => (note.textContent = "rows lead columns");
    canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
      const [i, j] = [offsetY - this.top, offsetX - this.left].map((offset) => Math.floor(offset / this.cell));
      if (!(i in names && j in names) || i === j) return explain();
      note.textContent = `${this.labels[i]} → ${this.labels[j]}: ${percent(probabilities.get(`${i},${j}`) ?? 0)}`;
    });
    canvas.addEventListener("pointerleave", explain);
    explain();
  }

  draw() {
    const { pen, width, height } = freshContext(this.canvas);
    if (!width) return;
    const n = this.labels.length;
    this.fontSize = Math.min(11, Math.floor(Math.min(width, height) / n) - 1);
    setFont(pen, this.fontSize, palette.text);
    const labelled = this.fontSize >= 7;
    const margin = labelled ? 8 + Math.min(100, Math.max(...this.labels.map((label) => pen.measureText(label).width))) : 0;
    const side = Math.min(width, height) - margin - 24;
    const [left, top, cell] = [(width - side + margin) / 2, (height - side + margin) / 2, side / n];
    Object.assign(this, { left, top, cell });
    const size = cell > 8 ? cell - 1 : Math.max(cell, 1.5);
    pen.fillStyle = palette.raised;
    pen.fillRect(left, top, side, side);
    pen.fillStyle = palette.rule;
    for (let i = 0; i < n; i++) pen.fillRect(left + i * cell, top + i * cell, size, size);
    for (const [i, j, probability] of this.cells) {
      Object.assign(pen, { fillStyle: palette.warning, globalAlpha: probability });
      pen.fillRect(left + j * cell, top + i * cell, size, size);
      pen.globalAlpha = 1;
      if (cell < 24 || probability < 0.1) continue;
      setFont(pen, 10, probability > 0.7 ? palette.panel : palette.text, "center");
      pen.fillText(probability.toFixed(2), left + (j + 0.5) * cell, top + (i + 0.5) * cell);
    }
    if (labelled) this.labels.forEach((label, i) => this.#label(pen, label, (i + 0.5) * cell, margin));
  }

  #label(pen, label, offset, margin) {
    setFont(pen, this.fontSize, palette.text, "right");
    const text = fitText(pen, label, margin - 7);
    pen.fillText(text, this.left - 6, this.top + offset);
    pen.save();
    pen.translate(this.left + offset, this.top - 6);
    pen.rotate(-Math.PI / 2);
    pen.textAlign = "left";
    pen.fillText(text, 0, 0);
    pen.restore();
  }
}
