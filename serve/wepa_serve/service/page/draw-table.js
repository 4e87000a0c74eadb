// Drawing the table of a batch. Rows are kept between drawings, and so is the keyboard's place.

/** @type {WeakMap<Entry, HTMLTableRowElement>} */
const drawnRows = new WeakMap();
/** @type {WeakSet<Pooled>} */
const drawnPools = new WeakSet();

/** The entries in the table's order. By verdict, the strongest match comes first.
 * @param {Entry[]} entries */
function sorted(entries) {
  /** @param {Entry} entry */
  const score = (entry) => entry.checked?.found.log10_p_value ?? 0;
  const ordered = [...entries];
  if (state.sort.by === "verdict") {
    ordered.sort((a, b) => statusOf(a).rank - statusOf(b).rank || score(a) - score(b));
  }
  return state.sort.reversed ? ordered.reverse() : ordered;
}

/** @param {Entry} entry */
function newRow(entry) {
  const row = document.createElement("tr");
  row.insertCell().append(button(entry.label, () => openRow(entry)), element("small", preview(entry.text)));
  row.insertCell().append(element("b"), element("small"));
  drawnRows.set(entry, row);
  return row;
}

/** @param {Entry} entry */
function rowOf(entry) {
  const row = drawnRows.get(entry) ?? newRow(entry);
  const [verdict, remarks] = row.cells[1].children;
  const found = entry.checked?.found;
  const chance = found?.watermarked && found.log10_p_value !== null && `by chance ${odds(found.log10_p_value)}`;
  const doubts = found?.doubted?.length && plural(found.doubted.length, "doubted place");
  setText(verdict, statusOf(entry).title);
  setText(remarks, [chance, doubts, remarksOn(entry)].filter(Boolean).join("; "));
  setAttribute(row, "class", statusOf(entry).tone);
  setAttribute(row, "aria-current", String(entry === state.open));
  return row;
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
  const item = element("li");
  item.className = statusOf(pool).tone;
  const match = found?.watermarked ? [`Some of them match ${matchOf(found)}`] : [];
  const notes = found?.notes.map((note) => note.text) ?? [pool.failure ?? ""];
  item.append(
    `${pool.label} (${plural(pool.texts, "text")}): `,
    element("b", statusOf(pool).title),
    element("small", [...match, ...notes.map(inPageTerms).map(asSentence)].join(" ")),
  );
  const report = found?.report;
  if (report) item.append(button("Save the signed report", () => download("pool.jws", report)));
  drawnPools.add(pool);
  return item;
}

/** @param {Batch} batch */
function drawTable(batch) {
  const shown = sorted(batch.entries).filter((entry) => !state.onlyMatches || entry.checked?.found.watermarked);
  placeRows(shown.map(rowOf));
  setText(byId("tally"), tallyOf(batch));
  setAttribute(byId("tally"), "aria-busy", String(Boolean(state.job)));
  setText(byId("filtered"), state.onlyMatches ? `Showing only the ${count(shown.length)} that match.` : "");
  for (const by of ["source", "verdict"]) {
    const order = state.sort.reversed ? "descending" : "ascending";
    setAttribute(byId(`by-${by}`), "aria-sort", state.sort.by === by ? order : "none");
  }

  const left = batch.entries.filter(needsCheck).length + batch.unread.length;
  const total = batch.entries.length + batch.unread.length;
  Object.assign(byId("progress"), { max: total, value: total - left, hidden: !state.job || !left });
  const isOutdated = batch.alpha !== chosenAlpha() || batch.field !== input("field").value;
  byId("resume").hidden = Boolean(state.job) || !left;
  byId("again").hidden = !isOutdated;
  input("pool").disabled = batch.unread.length > 0;

  const pools = byId("pools");
  if (!batch.pools.some((pool) => drawnPools.has(pool))) pools.replaceChildren();
  pools.append(...batch.pools.filter((pool) => !drawnPools.has(pool)).map(poolItem));
}
