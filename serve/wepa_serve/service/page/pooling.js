// Testing the texts of a batch together. The server says which pools its files make.

const POOLING = "Testing the texts together…";

/** A file's texts with their values in a column, which takes another reading of it.
 * A pool that lacked them could give another verdict, so a failure ends the job.
 * @param {Added} added @param {Reading} first @param {Batch} batch @param {string} column @param {Job} job */
async function readByColumn(added, first, batch, column, job) {
  /** @param {Reading} reading */
  const readable = (reading) => reading.entries.filter((entry) => !entry.unreadable);
  try {
    const again = await readFile(added, batch, column, job);
    if (readable(again).length < readable(first).length) {
      throw new Error(again.entries.find((entry) => entry.unreadable)?.unreadable ?? "it now holds fewer texts");
    }
    const rows = new Map(first.entries.map((entry) => [entry.source, entry]));
    for (const entry of again.entries) {
      const row = rows.get(entry.source);
      if (!row) continue;
      row.author = entry.author;
      entry.question = row.question;
    }
    return again;
  } catch (error) {
    throw new Error(`nothing was pooled, since ${added.name} could not be read again: ${failureOf(error, job)}`, { cause: error });
  }
}

/** What the server takes from each file of the batch. @param {Batch} batch @param {string} column @param {Job} job */
async function readingsFor(batch, column, job) {
  const readings = [];
  for (const added of batch.files) {
    const first = added.reading;
    if (!first) continue;
    if (isLost(added)) {
      throw new Error(`nothing was pooled, since ${added.name} could not be read: ${first.entries[0].unreadable}`);
    }
    readings.push(column && first.receipt ? await readByColumn(added, first, batch, column, job) : first);
  }
  return readings;
}

/** What is in no pool. @param {{without_group: number, unpooled_fields: string[]}} plan
 * @param {Reading[]} readings @param {string} column */
function leftOutOfPools(plan, readings, column) {
  const unread = readings.flatMap((reading) => reading.entries).filter((entry) => entry.unreadable).length;
  const fields = plan.unpooled_fields.join(", ");
  return [
    unread ? `In no pool: ${count(unread)} that could not be read.` : "",
    plan.without_group ? `In no pool: ${plural(plan.without_group, "text")} with no ${column}.` : "",
    fields && `In no pool: ${fields}, which may hold other people's words. To pool another field than text, name it in the column box.`,
  ].filter(Boolean);
}

/** @param {Reading[]} readings @param {string} column @param {Job} job @returns {Promise<Pooling>} */
async function planPools(readings, column, job) {
  const receipts = readings.flatMap((reading) => reading.receipt ?? []);
  if (!receipts.length) throw new Error("there is no text to pool");
  const plan = await post("v1/watermark/page/pools", JSON.stringify({ files: receipts }), job);
  /** @type {Map<string | undefined, Entry[]>} */
  const groups = new Map();
  for (const entry of readings.flatMap((reading) => reading.entries)) {
    if (!groups.has(entry.group)) groups.set(entry.group, []);
    if (!entry.unreadable) groups.get(entry.group)?.push(entry);
  }
  /** @param {{group: string, fields: string[]}} pool @returns {Pooled} */
  const pooled = ({ group, fields }) => ({
    label: column ? `${column} “${group}”, field ${fields.filter(Boolean).join(", ") || "text"}` : "All that could be read",
    group,
    fields,
    entries: (groups.get(group) ?? []).filter((entry) => fields.includes(entry.field ?? "")),
  });
  return { pools: plan.pools.map(pooled), receipts, remarks: leftOutOfPools(plan, readings, column) };
}

/** Test each pool that has no result yet. @param {Batch} batch @param {Job} job */
async function testPools({ pooling, alpha }, job) {
  if (!pooling) return;
  for (const pool of pooling.pools.filter((each) => !each.checked)) {
    try {
      const { group, fields } = pool;
      [pool.checked] = await ask(pool.entries, alpha, { files: pooling.receipts, group, fields }, job);
    } catch (error) {
      pool.failure = failureOf(error, job);
    }
    update();
  }
}

/** @param {Batch} batch @param {string} column by which to pool; "" for all the texts together */
function poolFiles(batch, column) {
  batch.pooling = null;
  return run(POOLING, async (job) => {
    await checkRest(batch, job);
    batch.pooling = await planPools(await readingsFor(batch, column, job), column, job);
    update();
    await testPools(batch, job);
  });
}

/** @param {Batch} batch */
const resumePools = (batch) => run(POOLING, (job) => testPools(batch, job));
