// How the warnings that have ended turned out, as a sentence and a bar.

import { count, element, percent } from "./common.js";
import { formatDuration } from "./times.js";

const ENDINGS = [
  ["came-true", "came true", ["confirmed"]],
  ["mistimed", "late or mistimed", ["late", "unattributed"]],
  ["missed", "nothing came", ["expired", "retracted"]],
];

/** `outcomes` counts the warnings by outcome, and `lead` is the median of how early (ms) the true ones were. */
export function showRecord(node, { outcomes, lead }, which = "") {
  // A warning for a channel that sent no data was neither right nor wrong.
  const counts = ENDINGS.map(([, , names]) => names.reduce((sum, name) => sum + (outcomes[name] ?? 0), 0));
  const total = counts.reduce((sum, each) => sum + each);
  node.hidden = !total;
  if (!total) return;
  const early = counts[0] ? `, typically ${formatDuration(lead).replace(" ", "\u00a0")} ahead` : "";
  const pieces = ENDINGS.map(([style]) => element("span", style));
  pieces.forEach((piece, k) => (piece.style.flexGrow = counts[k]));
  node.replaceChildren(
    element("p", "", `Of ${which}${count(total, "warning")} of an onset, `, element("b", "", `${percent(counts[0] / total)} came true`), `${early}.`),
    element("div", "shares", ...pieces),
    element("div", "legend", ...ENDINGS.map(([style, words], k) => element("span", `key ${style}`, `${counts[k].toLocaleString("en")} ${words}`))),
  );
}
