// Taking results away: a report on one text, or the whole table.

/** @param {string} name @param {string} content */
function download(name, content) {
  const link = Object.assign(document.createElement("a"), {
    href: URL.createObjectURL(new Blob([content], { type: "application/octet-stream" })),
    download: `watermark-${name}`,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** @param {Checked} checked @param {string} question */
function recordOf({ found, alpha, model, time }, question) {
  const prompt = question ? { prompt: [{ role: "user", content: question }] } : {};
  return {
    time,
    version: settings.version,
    settings: { alpha, ...prompt, method: found.method, model, used_model: found.used_model },
    result: found,
  };
}

/** @param {Entry} entry @param {"report" | "text"} what */
async function saveOne({ source, text, question, checked }, what) {
  if (!checked) return;
  try {
    const sha256 = await sha256Of(text);
    const name = `${what}-${sha256.slice(0, 12)}`;
    const record = { source: source || null, text_sha256: sha256, ...recordOf(checked, question), text };
    if (what === "text") download(`${name}.txt`, text);
    else if (checked.found.report) download(`${name}.jws`, checked.found.report);
    else download(`${name}.json`, JSON.stringify(record, null, 2));
  } catch (error) {
    update({ trouble: asSentence(messageOf(error)) });
  }
}

/** The pools and then the rows, as the table shows them. @param {Batch} batch @returns {Entry[]} */
function shownRows(batch) {
  const pools = (batch.pooling?.pools ?? []).filter(isShown).map(({ label, checked, failure }) => (
    { source: `Together: ${label}`, label, checked, failure, text: "", question: "", notes: [] }
  ));
  return [...pools, ...sorted(batch.entries).filter(isShown)];
}

/** @param {Entry} entry */
const savedRemarks = (entry) => [tracesIn(entry.checked?.found), remarksOn(entry)].filter(Boolean).join("; ");

const tableName = () => (state.onlyMatches ? "matches" : "results");

/** @param {Batch} batch */
function saveJson(batch) {
  const rows = shownRows(batch).map((entry) => ({
    source: entry.source,
    author: entry.author || null,
    verdict: statusOf(entry).title,
    remarks: savedRemarks(entry),
    ...(entry.checked && recordOf(entry.checked, entry.question)),
    text: entry.text,
  }));
  download(`${tableName()}.json`, JSON.stringify(rows, null, 2));
}

/** A spreadsheet runs a cell that begins like a formula, unless an apostrophe stands before it.
 * @param {string | number | null | undefined} value */
function csvCell(value) {
  if (typeof value === "number") return String(value);
  const text = value ?? "";
  const isRisky = /^[\t\r\n]|^\s*[=+\-@\uff1d\uff0b\uff0d\uff20]/.test(text);
  return `"${isRisky ? "'" : ""}${text.replace(/"/g, '""')}"`;
}

/** @param {Batch} batch */
function saveCsv(batch) {
  const names = ["source", "verdict", "p_value", "alpha", "keys", "tokens", "remarks", "text", "report", "author"];
  const rows = shownRows(batch).map((entry) => {
    const found = entry.checked?.found;
    const scores = [found?.p_value, entry.checked?.alpha, found?.key_ids.join(" "), found?.num_tokens];
    return [entry.source, statusOf(entry).title, ...scores, savedRemarks(entry), entry.text, found?.report, entry.author];
  });
  const lines = [names, ...rows].map((cells) => `${cells.map(csvCell).join(",")}\r\n`);
  download(`${tableName()}.csv`, `\ufeff${lines.join("")}`);  // without that mark, Excel guesses the encoding
}
