// The actions of the verifying view. It has inputs of its own, and shares nothing with checking.
// The server judges and words the outcome, with the code of `wepa verify`.

const REPORT_HEAD_BYTES = 2 ** 20;  // of a file, in which a report is looked for
const WRAPPING = /=?[\r\n][>\s]*|\s/g;  // what a mail puts in
// A report's header: in a report by itself, in a result, and anywhere
const ALONE = /^(eyJhbGci[\w-]+)\.[\w-]+\.[\w-]+$/;
const IN_RESULT = /^[{[].*?"report":"(eyJhbGci[\w-]+)\./;
const ANYWHERE = /(eyJhbGci[\w-]{0,400})\./;

/** Whether a text is a signed report, or a result that holds one. Where only reports are
 * expected, a mail that quotes one will do. @param {string} text */
function isReport(text) {
  const unwrapped = `\n${text}`.replace(WRAPPING, "");
  const forms = state.view === "verify" ? [ANYWHERE] : [ALONE, IN_RESULT];
  const header = forms.map((form) => unwrapped.match(form)?.[1]).find(Boolean);
  if (!header) return false;
  try {
    return atob(header.replace(/-/g, "+").replace(/_/g, "/")).includes("wepa-report");
  } catch {
    return false;
  }
}

/** PowerShell saves output as UTF-16. @param {File[]} files */
async function reportsAmong(files) {
  const reports = [];
  for (const file of files) {
    const head = await file.slice(0, REPORT_HEAD_BYTES).arrayBuffer().catch(() => new ArrayBuffer(0));
    const [first, second] = new Uint8Array(head);
    const encoding = first === 0xff && second === 0xfe ? "utf-16le" : "utf-8";
    if (isReport(new TextDecoder(encoding).decode(head))) reports.push(file);
  }
  return reports;
}

/** @param {File} file */
const namedBytesOf = (file) => bytesOf(file).catch((error) => {
  throw new Error(`${file.name}: ${messageOf(error)}`);
});

/** @param {File} file @returns {Promise<string>} */
async function base64Of(file) {
  const reader = new FileReader();
  reader.readAsDataURL(new Blob([await namedBytesOf(file)]));
  await new Promise((resolve) => reader.addEventListener("loadend", resolve));
  return String(reader.result).split(",")[1] ?? "";
}

/** The server's judgement. It gets each file's hash, and the bytes of those that it then asks for.
 * @param {File} reportFile @param {File[]} covered @param {string} text @returns {Promise<any>} */
async function judgement(reportFile, covered, text) {
  const report = await base64Of(reportFile);
  /** @type {{name: string, sha256: string, content?: string}[]} */
  const files = [];
  for (const file of covered) {
    files.push({ name: wellFormed(file.name), sha256: await sha256Of(await namedBytesOf(file)) });
  }
  let size = reportFile.size;
  for (;;) {
    const answer = await post("watermark/verify", JSON.stringify({ report, files, text }));
    if (!answer.wanted) return answer;
    for (const number of answer.wanted) {
      size += covered[number].size;
      if (size > Number(settings.maxBytes) + REPORT_HEAD_BYTES) {
        throw new Error(`the files that must be read come to over ${MAX_MIB} MiB; use wepa verify`);
      }
      files[number].content = await base64Of(covered[number]);
    }
  }
}

/** @returns {Promise<Verification>} */
async function verification() {
  const pasted = input("pasted-report").value;
  const report = state.report ?? (pasted.trim() ? new File([pasted], "what you pasted") : null);
  if (!report) return { tone: "unsure", title: "Choose a report" };
  const answer = await judgement(report, state.covered, wellFormed(input("covered-text").value));
  if (answer.lacks_input) return { ...answer, tone: "unsure", title: "Add the text or the file" };
  if (!answer.is_verified) return { ...answer, tone: "fault", title: "Not verified" };
  /** @type {Statement[]} */
  const statements = answer.statements;
  const isQualified = statements.some((each) => each.warnings.length);
  return { ...answer, tone: isQualified ? "unsure" : "", title: "Verified" };
}

async function verify() {
  const pending = { tone: "", title: "Verifying…" };
  if (state.view !== "verify") history.pushState(null, "", "#verify");
  update({ view: "verify", verification: pending, trouble: "" });
  const result = await verification().catch((error) => ({
    tone: "unsure",
    title: "Could not check the report",
    reason: `That says nothing for or against it. ${messageOf(error)}`,
  }));
  if (state.verification === pending) update({ verification: result });
}

/** @param {{report?: File | null, covered?: File[]}} changes */
function changeEvidence(changes) {
  if (changes.report) input("pasted-report").value = "";
  update(changes);
  return verify();
}

/** Files join those that are there, unless they come with another report.
 * @param {File[]} reports those among the files @param {File[]} files */
function takeForVerifying(reports, files) {
  const chosen = state.report;
  const same = reports.find((each) => each.size === chosen?.size && each.name.endsWith(chosen.name));
  const report = same ?? reports[0] ?? chosen;
  const others = files.filter((file) => file !== report);
  const startsAnew = reports.length > 0 && !same && others.length > 0;
  if (startsAnew) input("covered-text").value = "";
  const kept = startsAnew ? [] : state.covered;
  return changeEvidence({ report, covered: [...kept, ...notAmong(others, kept)] });
}
