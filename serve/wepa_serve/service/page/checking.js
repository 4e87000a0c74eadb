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

/** @param {Entry[]} entries @param {number} wanted alpha
 * @param {{files: string[], group: string, fields: string[]} | null} pool @param {Job} job */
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
    const results = await ask(entries, alpha, null, job);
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
  const entry = { source: "", label: "", text, question: wellFormed(input("question").value), notes: [] };
  update({ open: null, askedOf: entry.question ? text : null });
  return run("Checking…", async (job) => {
    await judge([entry], chosenAlpha(), job);
    update({ open: entry, passage: 0 });
  });
}

/** The texts in a file. @param {Added} added @param {Batch} batch @param {string} group @param {Job} job
 * @returns {Promise<Reading>} */
async function readFile({ file, name }, batch, group, job) {
  // The name stays here, out of the server's logs.
  const suffix = file.name.match(/(\.\w{1,8})?(\.(gz|bz2|xz|zst))?$/i)?.[0] ?? "";
  const query = new URLSearchParams({ suffix, field: batch.field, group });
  /** @type {{texts: any[], receipt: string}} */
  const { texts, receipt } = await post(`v1/watermark/page/read?${query}`, await bytesOf(file), job);
  const entries = texts.map((each) => ({
    source: name + each.part,
    label: each.part_in_words ? `${name}, ${each.part_in_words}` : name,
    text: each.text ?? "",
    question: wellFormed(each.question ?? batch.question),
    notes: each.notes,
    receipt: each.receipt,
    author: each.author,
    group: each.group,
    field: each.field,
    unreadable: each.problem && inPageTerms(each.problem),
  }));
  return { entries: entries.length ? entries : [unreadable(name, "it holds no text")], receipt };
}

/** @param {string} name @param {string} why @returns {Entry} */
const unreadable = (name, why) => ({ source: name, label: name, text: "", question: "", notes: [], unreadable: why });

/** The texts from the front of `waiting` that can share a call. @param {Entry[]} waiting */
function takeSome(waiting) {
  let size = 0;
  const over = waiting.findIndex((entry, index) => {
    size += entry.text.length;
    return index > 0 && (index === CALL_TEXTS || size > CALL_CHARACTERS);
  });
  return waiting.splice(0, over < 0 ? waiting.length : over);
}

/** Check whatever of the batch has no result yet. @param {Batch} batch @param {Job} job */
async function checkRest(batch, job) {
  if (state.verdictOnly) batch.alpha = chosenAlpha();
  for (const added of batch.files.filter(isLost)) added.reading = undefined;
  batch.entries = batch.files.flatMap((added) => added.reading?.entries ?? []);
  const waiting = batch.entries.filter(needsCheck);
  const unread = unreadFiles(batch);
  while (waiting.length || unread.length) {
    const added = waiting.length ? undefined : unread.shift();
    if (!added) {
      await judge(takeSome(waiting), batch.alpha, job);
      continue;
    }
    /** @type {Reading} */
    const reading = await readFile(added, batch, "", job).catch((error) => (
      { entries: [unreadable(added.name, failureOf(error, job))] }
    ));
    added.reading = reading;
    batch.entries.push(...reading.entries);
    waiting.push(...reading.entries.filter(needsCheck));
    update();
  }
}

/** @param {Batch} batch */
function resume(batch) {
  return run("Checking the files…", async (job) => {
    await checkRest(batch, job);
    if (batch.entries.length === 1) update({ open: batch.entries[0], passage: 0 });
    else if (!state.open) byId("tally").scrollIntoView({ block: "nearest" });
  });
}

/** The batch that the form now asks for: the present one, or its files with nothing checked yet. */
function currentBatch() {
  const old = state.batch;
  if (old && !isOutdated(old)) return old;
  /** @type {Batch} */
  const batch = {
    files: old?.files.map(({ file, name }) => ({ file, name })) ?? [],
    entries: [],
    pooling: null,
    field: input("field").value,
    question: questionForFiles(old),
    alpha: chosenAlpha(),
  };
  update({ batch, open: null, askedOf: batch.question && !input("text").value ? batch : state.askedOf });
  return batch;
}

/** Add files to the table, and check them. @param {File[]} files */
function addFiles(files) {
  const batch = currentBatch();
  const names = new Set(batch.files.map((each) => each.name));
  for (const file of notAmong(files, batch.files.map((each) => each.file))) {
    let name = file.name;
    for (let number = 2; names.has(name); number++) name = `${file.name} (${number})`;
    names.add(name);
    batch.files.push({ file, name });
    batch.pooling = null;
  }
  update({ open: null });
  return resume(batch);
}

function clearFiles() {
  stopJob();
  if (state.askedOf && typeof state.askedOf !== "string") forgetQuestion();
  update({ batch: null, open: state.open?.source ? null : state.open, trouble: "" });
}

function forgetQuestion() {
  input("question").value = "";
  state.askedOf = null;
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
    const [checked] = await ask([{ ...entry, question }], alpha, null, job);
    Object.assign(entry, { question, checked });
    if (entry.source && state.batch) state.batch.pooling = null;
    if (entry.source) return;
    input("question").value = question;
    state.askedOf = entry.text;
  });
}
