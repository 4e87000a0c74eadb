// How results and failures are put into words.

/** By a result's outcome: its words, its class in the style sheet, and its place in a sorted table */
const OUTCOMES = {
  watermarked: { title: "Watermark found", tone: "found", rank: 0 },
  too_little_text: { title: "Too little text to tell", tone: "unsure", rank: 3 },
  not_found: { title: "No watermark found", tone: "", rank: 4 },
};
const TRACES = { title: "Watermark found, traces only", tone: "unsure", rank: 1 };
const NOT_CHECKED = { title: "Not checked", tone: "fault", rank: 2 };
const NOT_YET = { title: "Not checked yet", tone: "", rank: 5 };
const PREVIEW = 60;  // characters as a reader sees them

/** @param {number} number */
const count = (number) => number.toLocaleString("en");

/** @param {number} number @param {string} noun */
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} alpha */
const rateOf = (alpha) => `1 in ${count(Math.round(1 / alpha))}`;

/** @param {string} text */
const asSentence = (text) => text.charAt(0).toUpperCase() + text.slice(1).replace(/\.?$/, ".");

/** What a match says if it shows only traces of the mark. That stands beside its verdict.
 * @param {Found | undefined} found */
const tracesIn = (found) => found?.notes.find((note) => note.code === "traces_only")?.text ?? "";

/** A user's lines, which must not turn the direction of each other or of a sentence. @param {string} text */
const isolated = (text) => text.split("\n").map((line) => `\u2068${line}\u2069`).join(" ");

/** A row may have several texts, and its author need not have written each. @param {Entry} entry */
function authorOf({ author, source }) {
  if (!author) return "";
  return `${source.includes("#") ? "in a row by" : "by"} ${isolated(preview(author))}`;
}

/** @param {{checked?: Checked, failure?: string, unreadable?: string}} entry */
function statusOf(entry) {
  if (tracesIn(entry.checked?.found)) return TRACES;
  if (entry.checked) return OUTCOMES[entry.checked.found.outcome];
  return entry.unreadable || entry.failure ? NOT_CHECKED : NOT_YET;
}

/** @param {{key_id: string, key_name?: string | null}} key */
const keyLabel = ({ key_id, key_name }) => (key_name ? `“${key_name}” (${key_id})` : key_id);

/** @param {number} log10 of a p-value */
function odds(log10) {
  return log10 <= -12 ? "fewer than 1 in a trillion" : `at most 1 in ${count(10 ** Math.floor(-log10))}`;
}

/** The readers' advice names flags of the command line. @param {string} message */
function inPageTerms(message) {
  return message
    .replace(/--field/g, "the column box")
    .replace(/--(header|encoding|format|key)\b/g, "wepa detect --$1");
}

/** An entry's notes, less those that stand with its verdict. @param {{checked?: Checked, notes?: Note[]}} entry */
function notesOn(entry) {
  const notes = [...(entry.checked?.found.notes ?? []), ...(entry.notes ?? [])];
  return notes.filter((note) => note.code !== "mark_only" && note.code !== "traces_only");
}

/** What limits an entry's result, less what `meaningOf` says already. @param {Entry} entry */
function remarksOn(entry) {
  const texts = notesOn(entry).map((note) => inPageTerms(note.text));
  return [entry.unreadable, entry.failure, ...texts].filter(Boolean).join("; ");
}

/** How much of a text is marked, such as "3%". @param {Found} found @param {string} text */
function markedShare(found, text) {
  let marked = 0;
  let reached = 0;
  for (const { start, end } of [...found.spans].sort((a, b) => a.start - b.start)) {
    marked += Math.max(0, end - Math.max(start, reached));
    reached = Math.max(reached, end);
  }
  return `${Math.round(100 * marked / Array.from(text).length) || "under 1"}%`;
}

/** @param {Found} found */
function matchOf(found) {
  /** @param {string} id */
  const named = (id) => found.spans.find((span) => span.key_id === id) ?? { key_id: id };
  const keys = [found, ...found.key_ids.slice(1).map(named)].map(keyLabel).join(" and key ");
  if (found.log10_p_value === null) return `key ${keys}.`;
  return `key ${keys}. Of texts written without it, ${odds(found.log10_p_value)} would match this well.`;
}

/** @param {Found} found @param {string} text */
function meaningOf(found, text) {
  if (found.watermarked) {
    const share = found.spans.length ? markedShare(found, text).replace(/^\d/, "about $&") : "some or all";
    return asSentence(`${share} of the text matches ${matchOf(found)} That does not show that each word is the model's`);
  }
  if (found.outcome === "not_found") return "That does not show that a person wrote it.";
  return "It is too short or too predictable for the mark to show, so this says nothing of who wrote it.";
}

const segmenter = new Intl.Segmenter();

/** A text's beginning, with no emoji or accent cut in half. @param {string} text */
function preview(text) {
  let shown = "";
  let size = 0;
  for (const { segment } of segmenter.segment(text.slice(0, 20 * PREVIEW))) {
    if (size++ === PREVIEW) return `${shown}…`;
    shown += segment;
  }
  return shown;
}

/** @param {Batch} batch */
function tallyOf(batch) {
  /** @param {{title: string}} status */
  const number = (status) => batch.entries.filter((entry) => statusOf(entry) === status).length;
  const traces = number(TRACES);
  const found = number(OUTCOMES.watermarked) + traces;
  const unread = unreadFiles(batch).length;
  const clean = number(OUTCOMES.not_found);
  const unsure = number(OUTCOMES.too_little_text);
  const waiting = number(NOT_YET);
  const parts = [
    `${count(found)} with the watermark${traces ? ` (${count(traces)} traces only)` : ""}`,
    `${count(clean)} with none found`,
    `${count(unsure)} with too little text to tell`,
    `${count(number(NOT_CHECKED))} not checked`,
    ...(waiting ? [`${count(waiting)} still to check`] : []),
    ...(unread ? [`${plural(unread, "more file")} to open`] : []),
  ];
  const chance = Number(((found + clean + unsure) * batch.alpha).toPrecision(2));
  const expected = chance.toLocaleString("en", { maximumSignificantDigits: 2 });
  return `${plural(batch.entries.length, "text")}: ${parts.join(", ")}. ` +
    `At ${rateOf(batch.alpha)}, chance alone would give up to ${expected} matches on average.`;
}
