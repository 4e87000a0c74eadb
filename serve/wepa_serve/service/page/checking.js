// The actions of the checking view. One job runs at a time, and keeps what it has found so far.

const CALL_TEXTS = 32;
const CALL_CHARACTERS = 20_000;  // so that the table fills steadily, and the model takes them all

function stopJob() {
  state.job?.controller.abort();
  update({ job: null });
}

/** @param {string} doing @param {(job: Job) => Promise<void>} work */
async function run(doing, work) {
  stopJob();
  const job = { doing, controller: new AbortController() };
  update({ job, trouble: "" });
  try {
    await learnTerms(job.controller.signal);
    await work(job);
  } catch (error) {
    if (state.job === job) update({ trouble: asSentence(messageOf(error)) });
  }
  if (state.job === job) update({ job: null });
}

/** Why one call failed. What concerns all calls is thrown on.
 * @param {unknown} error @param {Job} job */
function failureOf(error, job) {
  if (error instanceof Blocked || job.controller.signal.aborted) throw error;
  return messageOf(error);
}

/** @param {Entry[]} entries @param {number} wanted alpha @param {boolean} pool @param {Job} job */
async function ask(entries, wanted, pool, job) {
  const alpha = state.verdictOnly ? chosenAlpha() : wanted;
  const texts = entries.map(({ text, question, receipt }) => ({ text, question, receipt }));
  const answer = await post("v1/watermark/page/check", JSON.stringify({ texts, alpha, pool }), job);
  const time = new Date().toISOString().replace(/\.\d+/, "");
  /** @type {Found[]} */
  const results = pool ? [answer.pooled] : answer.data;
  return results.map((found) => ({ found, alpha, model: answer.model, time }));
}

/** @param {Entry[]} entries @param {number} alpha @param {Job} job */
async function judge(entries, alpha, job) {
  try {
    const results = await ask(entries, alpha, false, job);
    entries.forEach((entry, index) => Object.assign(entry, { checked: results[index], failure: undefined }));
  } catch (error) {
    const failure = failureOf(error, job);
    for (const entry of entries) Object.assign(entry, { checked: undefined, failure });
  }
  update();
}

function checkPasted() {
  const text = wellFormed(input("text").value);
  /** @type {Entry} */
  const entry = { label: "", text, question: wellFormed(input("question").value), notes: [] };
  update({ open: null });
  return run("Checking…", async (job) => {
    await judge([entry], chosenAlpha(), job);
    update({ open: entry, passage: 0 });
  });
}

/** @param {File} file @param {Batch} batch @param {string} group @param {Job} job
 * @returns {Promise<Entry[]>} */
async function entriesOf(file, batch, group, job) {
  // The name stays here, out of the server's logs.
  const suffix = file.name.match(/(\.\w{1,8})?(\.(gz|bz2|xz|zst))?$/i)?.[0] ?? "";
  const query = new URLSearchParams({ suffix, field: batch.field, group });
  try {
    checkSize(file);
    /** @type {{texts: any[]}} */
    const { texts } = await post(`v1/watermark/page/read?${query}`, file, job);
    if (!texts.length) throw new Error("it holds no text");
    return texts.map((each) => ({
      label: file.name + each.source.slice(`file${suffix}`.length),
      text: each.text ?? "",
      question: wellFormed(each.question ?? batch.question),
      notes: each.notes ?? [],
      receipt: each.receipt,
      group: each.group,
      unreadable: each.problem && inPageTerms(each.problem),
    }));
  } catch (error) {
    return [{ label: file.name, text: "", question: "", notes: [], unreadable: failureOf(error, job) }];
  }
}

/** The texts from the front of `waiting` that can share a call. @param {Entry[]} waiting */
function takeSome(waiting) {
  let size = 0;
  const over = waiting.findIndex((entry, index) => {
    size += entry.text.length;
    return index > 0 && (index === CALL_TEXTS || size > CALL_CHARACTERS);
  });
  return waiting.splice(0, over < 0 ? waiting.length : over);
}

/** Check whatever of the batch has no result yet. @param {Batch} batch */
function resume(batch) {
  return run("Checking the files…", async (job) => {
    if (state.verdictOnly) batch.alpha = chosenAlpha();
    const waiting = batch.entries.filter(needsCheck);
    while (waiting.length || batch.unread.length) {
      if (waiting.length) {
        await judge(takeSome(waiting), batch.alpha, job);
        continue;
      }
      const entries = await entriesOf(batch.unread[0], batch, "", job);
      batch.unread.shift();
      batch.entries.push(...entries);
      waiting.push(...entries.filter(needsCheck));
      update();
    }
    if (batch.entries.length === 1) update({ open: batch.entries[0], passage: 0 });
  });
}

/** @param {File[]} files */
function checkFiles(files) {
  /** @type {Batch} */
  const batch = {
    files,
    unread: [...files],
    entries: [],
    pools: [],
    field: input("field").value,
    question: input("question").value,
    alpha: chosenAlpha(),
  };
  update({ batch, open: null });
  return resume(batch);
}

/** Show a row's result. Only one that has none is sent, and only if nothing else runs.
 * @param {Entry} entry */
async function openRow(entry) {
  update({ open: entry, passage: 0 });
  byId("verdict").focus();
  const alpha = state.batch?.alpha ?? chosenAlpha();
  if (needsCheck(entry) && !state.job) await run("Checking…", (job) => judge([entry], alpha, job));
}

/** @param {Entry} entry @param {string} question */
function checkWithQuestion(entry, question) {
  const alpha = entry.checked?.alpha ?? chosenAlpha();
  return run("Checking with the question…", async (job) => {
    const [checked] = await ask([{ ...entry, question }], alpha, false, job);
    Object.assign(entry, { question, checked });
  });
}

/** The batch's texts by their value in a column, which takes another reading of the files.
 * @param {Batch} batch @param {string} column @param {Job} job */
async function groupsOf(batch, column, job) {
  /** @type {Map<string, Entry[]>} */
  const groups = new Map();
  for (const file of batch.files) {
    for (const entry of await entriesOf(file, batch, column, job)) {
      if (entry.unreadable) continue;
      const label = entry.group ? `${column} ${entry.group}` : "";
      if (!groups.has(label)) groups.set(label, []);
      groups.get(label)?.push(entry);
    }
  }
  return groups;
}

/** @param {Batch} batch @param {string} column by which to pool; "" for all the texts together */
function poolFiles(batch, column) {
  batch.pools = [];
  return run("Testing the texts together…", async (job) => {
    const all = new Map([["All that could be read", batch.entries.filter((entry) => !entry.unreadable)]]);
    for (const [label, entries] of column ? await groupsOf(batch, column, job) : all) {
      /** @type {Pooled} */
      const pooled = { label: label || `With no ${column}`, texts: entries.length };
      try {
        if (!label) throw new Error("they are in no pool");
        [pooled.checked] = await ask(entries, batch.alpha, true, job);
      } catch (error) {
        pooled.failure = failureOf(error, job);
      }
      batch.pools.push(pooled);
      update();
    }
  });
}
