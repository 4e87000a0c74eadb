// Drawing the table of a batch. Rows are kept between drawings, and so is the keyboard's place.

/** @type {WeakMap<Entry, HTMLTableRowElement>} */
const drawnRows = new WeakMap();
/** @type {WeakMap<Pooled, {item: HTMLElement, shows: unknown}>} */
const drawnPools = new WeakMap();

const LISTED_NOTES = 6;
const SHORTNESS = ["too_few_tokens", "too_short", "too_predictable"];  // the verdict says these
const byName = new Intl.Collator(undefined, { numeric: true });

/** @param {{checked?: Checked}} entry */
const isShown = (entry) => !state.onlyMatches || Boolean(entry.checked?.found.watermarked);

/** The entries in the table's order. By verdict, the strongest match comes first.
 * @param {Entry[]} entries */
function sorted(entries) {
  /** @param {Entry} entry */
  const score = (entry) => entry.checked?.found.log10_p_value ?? 0;
  const ordered = [...entries];
  if (state.sort.by === "source") ordered.sort((a, b) => byName.compare(a.label, b.label));
  if (state.sort.by === "verdict") {
    ordered.sort((a, b) => statusOf(a).rank - statusOf(b).rank || score(a) - score(b));
  }
  return state.sort.reversed ? ordered.reverse() : ordered;
}

/** @param {Entry} entry */
function newRow(entry) {
  const row = document.createElement("tr");
  const opener = button(entry.label, () => openRow(entry));
  row.insertCell().append(opener, element("small"), element("small", isolated(preview(entry.text))));
  row.insertCell().append(element("b"), element("small"));
  drawnRows.set(entry, row);
  return row;
}

/** A row says only what is its own. Notes stand under the table. @param {Entry} entry */
function rowOf(entry) {
  const row = drawnRows.get(entry) ?? newRow(entry);
  const [verdict, remarks] = row.cells[1].children;
  const found = entry.checked?.found;
  const chance = found?.watermarked && found.log10_p_value !== null && `by chance ${odds(found.log10_p_value)}`;
  const doubts = found?.doubted?.length && plural(found.doubted.length, "doubted place");
  const partly = entry.notes.some((note) => note.code === "not_tested") && "a part was not tested";
  setText(row.cells[0].children[1], authorOf(entry));
  setText(verdict, statusOf(entry).title);
  setText(remarks, [chance, doubts, entry.unreadable, entry.failure, partly].filter(Boolean).join("; "));
  setAttribute(row, "class", statusOf(entry).tone);
  setAttribute(row, "aria-current", String(entry === state.open));
  return row;
}

/** Each note of these entries once, with the rows that have it. @param {Entry[]} entries */
function sharedNotes(entries) {
  /** @type {Map<string, Entry[]>} */
  const holders = new Map();
  for (const entry of entries) {
    for (const { code, text } of notesOn(entry)) {
      if (SHORTNESS.includes(code)) continue;
      if (!holders.has(text)) holders.set(text, []);
      holders.get(text)?.push(entry);
    }
  }
  const lines = [...holders].slice(0, LISTED_NOTES).map(([text, some]) => (
    `${some.length === 1 ? some[0].label : plural(some.length, "row")}: ${inPageTerms(text)}`
  ));
  const more = holders.size - lines.length;
  return more ? [...lines, `${plural(more, "more note")}: open a row to see its own.`] : lines;
}

/** Make the table's body hold these rows, and move none that is in its place.
 * @param {HTMLTableRowElement[]} rows */
function placeRows(rows) {
  const body = byId("rows");
  const present = [...body.children];
  const isPrefix = present.length <= rows.length && present.every((row, index) => row === rows[index]);
  if (isPrefix) body.append(...rows.slice(present.length));
  else body.replaceChildren(...rows);
}

/** @param {Pooled} pool */
function poolItem(pool) {
  const found = pool.checked?.found;
  const drawn = drawnPools.get(pool);
  if (drawn && drawn.shows === (found ?? pool.failure)) return drawn.item;
  const item = element("li");
  item.className = statusOf(pool).tone;
  const match = found?.watermarked ? [`Some of them match ${matchOf(found)}`] : [];
  const notes = found ? notesOn(pool).map((note) => note.text) : [pool.failure ?? ""].filter(Boolean);
  item.append(
    `${pool.label} (${plural(pool.entries.length, "text")}): `,
    element("b", statusOf(pool).title),
    Object.assign(element("small", tracesIn(found) && asSentence(tracesIn(found))), { className: "traces" }),
    element("small", [...match, ...notes.map(inPageTerms).map(asSentence)].join(" ")),
  );
  const report = found?.report;
  if (report) item.append(button("Save the signed report", () => download("pool.jws", report)));
  drawnPools.set(pool, { item, shows: found ?? pool.failure });
  return item;
}

/** @param {Pooling | null} pooling */
function drawPools(pooling) {
  const pools = pooling?.pools ?? [];
  const items = pools.filter(isShown).map(poolItem);
  const list = byId("pools");
  while (list.children.length > items.length) list.lastElementChild?.remove();
  items.forEach((item, index) => {
    if (!list.children[index]) list.append(item);
    else if (list.children[index] !== item) list.children[index].replaceWith(item);
  });
  const left = state.job ? 0 : pools.filter((pool) => !pool.checked).length;
  setText(byId("pools-left"), left ? `Not tested: ${count(left)} of ${plural(pools.length, "pool")}.` : "");
  byId("resume-pools").hidden = !left;
  drawList(byId("pool-remarks"), pooling?.remarks ?? []);
}

/** @param {Batch} batch */
function drawTable(batch) {
  const shown = sorted(batch.entries).filter(isShown);
  placeRows(shown.map(rowOf));
  drawList(byId("notes"), sharedNotes(shown));
  setText(byId("tally"), tallyOf(batch));
  setAttribute(byId("tally"), "aria-busy", String(Boolean(state.job)));
  setText(byId("filtered"), state.onlyMatches ? `Showing and saving only the ${count(shown.length)} that match.` : "");
  for (const by of ["source", "verdict"]) {
    const order = state.sort.reversed ? "descending" : "ascending";
    setAttribute(byId(`by-${by}`), "aria-sort", state.sort.by === by ? order : "none");
  }

  const unread = unreadFiles(batch).length;
  const left = batch.entries.filter(needsCheck).length + unread;
  const total = batch.entries.length + unread;
  Object.assign(byId("progress"), { max: total, value: total - left, hidden: !state.job || !left });
  byId("resume").hidden = Boolean(state.job) || !(left || batch.files.some(isLost)) || isOutdated(batch);
  byId("again").hidden = !isOutdated(batch);
  setText(byId("outdated"), isOutdated(batch) ? "These verdicts are from before you changed the settings." : "");
  drawPools(batch.pooling);
}
