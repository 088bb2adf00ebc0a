// Where an electrode of the 10-20 system lies on a head of radius 1, seen from above, nose up.

const OLD_NAMES = { T3: "T7", T4: "T8", T5: "P7", T6: "P8" };
const ROWS = { FP: -4, AF: -3, F: -2, FC: -1, FT: -1, C: 0, T: 0, CP: 1, TP: 1, P: 2, PO: 3, O: 4 };
const RING = 0.8; // the radius of the ring through Fp1, T7 and O1

function electrodeAt(name) {
  const [, letters, number] = /^([A-Z]{1,2}?)(Z|10|[1-9])$/.exec(OLD_NAMES[name] ?? name) ?? [];
  if (!Object.hasOwn(ROWS, letters ?? "")) return null;
  const row = ROWS[letters];
  const side = number % 2 ? -1 : 1;
  // Each row runs from the midline to the ring, which the frontmost and hindmost reach in one step.
  const share = number === "Z" ? 0 : Math.ceil(number / 2) / (Math.abs(row) === 4 ? 1 : 4);
  const [angle, middle] = [(row * Math.PI) / 10, (RING * row) / 4];
  return [side * share * RING * Math.cos(angle), middle + share * (RING * Math.sin(angle) - middle)];
}

/** For names such as "EEG Fp1", "C3-REF" or "F7-T7", which lies between its two. Else null. */
export function onScalp(name) {
  const places = name.toUpperCase().replace(/^EEG\s*/, "").split("-").map((each) => electrodeAt(each.trim()));
  const [first, second] = [places[0], places[1] ?? places[0]];
  return first && [(first[0] + second[0]) / 2, (first[1] + second[1]) / 2];
}
