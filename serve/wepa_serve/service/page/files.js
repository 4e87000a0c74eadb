// Files: every text in every file gets a row and a verdict, and any row opens in the result box.
const CALL_TEXTS = 32;
const CALL_CHARACTERS = 20_000;  // so that the table fills steadily, and the model takes them all

let files = [];                    // the last ones chosen
let texts = [];                    // what they hold: label, text, note, problem, question, found, row
let batch = new AbortController();

function inPageTerms(message) {
  return message
    .replace(/--field/g, "the column box above")
    .replace(/--(header|encoding|format)/g, "wepa detect --$1");
}

function showRow(entry) {
  const opener = Object.assign(element("button", entry.label), { type: "button" });
  opener.addEventListener("click", () => openEntry(entry));
  const verdict = entry.problem ? "Not checked" : entry.found ? verdictOf(entry.found) : "Waiting";
  const notes = [entry.problem, entry.found?.note, entry.note].filter(Boolean).join("; ");
  const cells = [element("td", ""), element("td", "")];
  cells[0].append(opener, element("small", entry.text?.slice(0, 60) ?? ""));
  cells[1].append(element("b", verdict), element("small", notes));
  entry.row ??= $("rows").appendChild(element("tr", ""));
  entry.row.className = entry.problem ? "fault" : OUTCOMES[entry.found?.outcome]?.[1] ?? "";
  entry.row.replaceChildren(...cells);
}

function showTally(unreadFiles, finished) {
  const checked = texts.filter((each) => each.found);
  const found = checked.filter((each) => each.found.watermarked).length;
  const failed = texts.filter((each) => each.problem).length;
  const chance = (checked.length * Number($("alpha").value)).toPrecision(2);
  $("tally").textContent = finished ?
    `${count(checked.length)} checked, ${count(found)} with the watermark, ${count(failed)} not checked. ` +
      `Chance alone would give up to ${chance} matches on average.` :
    `Checking… ${count(checked.length + failed)} of ${count(texts.length)} texts` +
      (unreadFiles ? `, and ${count(unreadFiles)} more to open` : "");
  $("progress").max = texts.length + unreadFiles;
  $("progress").value = checked.length + failed;
  $("progress").hidden = finished;
  $("batch").hidden = texts.length + unreadFiles < 2;
}

async function openEntry(entry) {
  for (const each of texts) each.row.setAttribute("aria-current", each === entry);
  $("text").value = entry.text ?? "";
  $("question").value = entry.question ?? "";
  loaded = entry;
  if (entry.text) return check();
  forget();
  const problem = entry.problem ?? "it is empty";
  $("more").open ||= problem.includes("column box");
  show("fault", "The file was not read", `${entry.label}: ${problem}.`);
}

async function entriesOf(file, question, signal) {
  // The name stays here, out of the server's logs.
  const suffix = file.name.match(/(\.\w{1,8})?(\.(gz|bz2|xz|zst))?$/i)[0];
  const query = new URLSearchParams({ suffix, field: $("field").value });
  try {
    const answer = await post(`page/read?${query}`, file, signal);
    if (!answer.texts.length) throw new Error("it holds no text");
    return answer.texts.map((each) => ({
      label: file.name + each.source.slice(`file${suffix}`.length),
      text: each.text,
      note: each.note && inPageTerms(each.note),
      problem: each.problem && inPageTerms(each.problem),
      question: each.question ?? question,
      isOwnQuestion: Boolean(each.question),
    }));
  } catch (error) {
    return [{ label: file.name, problem: error.message.replace(/\.$/, ""), question }];
  }
}

// The texts from the front of `waiting` that can share a call.
function takeSome(waiting) {
  const some = [waiting.shift()];
  let size = some[0].text.length;
  while (waiting.length && some.length < CALL_TEXTS && waiting[0].question === some[0].question) {
    size += waiting[0].text.length;
    if (size > CALL_CHARACTERS) break;
    some.push(waiting.shift());
  }
  return some;
}

async function judge(some, signal) {
  const input = some.map((each) => wellFormed(each.text));
  try {
    const answer = await post("detect", JSON.stringify({ input, ...settingsFor(some[0].question) }), signal);
    some.forEach((each, index) => { each.found = answer.data[index]; });
  } catch (error) {
    for (const each of some) each.problem = error.message;
  }
}

function dropTable() {
  batch.abort();
  batch = new AbortController();
  texts = [];
  $("rows").replaceChildren();
  $("batch").hidden = true;
}

async function checkFiles(chosen) {
  const typed = loaded?.isOwnQuestion ? "" : $("question").value;
  files = [...chosen];
  loaded = null;
  dropTable();
  forget();
  const { signal } = batch;
  $("text").value = "";
  show("", "Reading…");
  for (const [index, file] of files.entries()) {
    const later = files.length - index - 1;
    showTally(later + 1, false);
    const entries = await entriesOf(file, typed, signal);
    if (signal.aborted) return;
    texts.push(...entries);
    entries.forEach(showRow);
    if (texts.length + later === 1) return openEntry(texts[0]);
    if (!loaded) forget();
    const waiting = entries.filter((each) => !each.problem);
    while (waiting.length) {
      showTally(later, false);
      const some = takeSome(waiting);
      await judge(some, signal);
      if (signal.aborted) return;
      some.forEach(showRow);
    }
  }
  showTally(0, true);
}
