// What the controls do.

/** @param {string} id @param {string} name @param {() => unknown} action */
function on(id, name, action) {
  byId(id).addEventListener(name, (event) => {
    if (name === "submit") event.preventDefault();
    action();
  });
}

/** @param {string} id of a file input @param {File[]} files */
function choose(id, files) {
  const transfer = new DataTransfer();
  for (const file of files) transfer.items.add(file);
  input(id).files = transfer.files;
}

/** Send files where they belong. A report is verified, and never tested as a text.
 * @param {File[]} files @param {boolean} isOnReportBox */
async function take(files, isOnReportBox = false) {
  const texts = await Promise.all(files.slice(0, 100).map(smallText));
  const report = isOnReportBox ? files[0] : files.find((_, index) => isReport(texts[index] ?? null));
  const others = files.filter((file) => file !== report);
  // Among many files in the checking view, a report is just one more.
  const isForChecking = state.view === "check" && (!report || others.length > 1);
  if (isForChecking) return checkFiles(files);
  if (settings.signs !== "true") {
    return update({ trouble: "That is a signed report, and this service signs none. Use wepa verify." });
  }
  if (report) choose("signed", [report]);
  if (others.length) choose("covered-files", others);
  return verify();
}

/** A verdict must not stay beside a text or a setting that it is not about. */
function forgetPasted() {
  if (state.job?.doing === "Checking…" && !state.open) stopJob();
  update({ open: state.open?.label ? state.open : null });
}

/** @param {"source" | "verdict"} by */
function sortBy(by) {
  update({ sort: { by, reversed: state.sort.by === by && !state.sort.reversed } });
}

on("to-check", "click", () => update({ view: "check" }));
on("to-verify", "click", () => update({ view: "verify" }));

on("form", "submit", () => {
  const text = input("text").value;
  if (isReport(text)) take([new File([text], "what you pasted")]);
  else if (text || !state.batch) checkPasted();
  else if (!byId("again").hidden) checkFiles(state.batch.files);
  else resume(state.batch);  // the files may have waited for a token
});
for (const id of ["text", "question"]) on(id, "input", forgetPasted);
on("alpha", "change", forgetPasted);
on("field", "input", () => update());
on("key", "change", () => learnTerms().catch(() => update({ verdictOnly: false })));
on("file", "change", () => {
  const files = [...(input("file").files ?? [])];
  input("file").value = "";  // so that the same file can be chosen again
  if (files.length) take(files);
});
on("stop", "click", stopJob);

on("resume", "click", () => state.batch && resume(state.batch));
on("again", "click", () => state.batch && checkFiles(state.batch.files));
on("only-matches", "change", () => update({ onlyMatches: input("only-matches").checked }));
on("by-source", "click", () => sortBy("source"));
on("by-verdict", "click", () => sortBy("verdict"));
on("save-csv", "click", () => state.batch && saveCsv(state.batch));
on("save-json", "click", () => state.batch && saveJson(state.batch));
on("print", "click", () => window.print());
on("pooling", "submit", () => state.batch && poolFiles(state.batch, input("group").value.trim()));

on("asking", "submit", () => state.open && checkWithQuestion(state.open, wellFormed(input("its-question").value)));
on("previous", "click", () => update({ passage: state.passage - 1 }));
on("next", "click", () => update({ passage: state.passage + 1 }));
on("save", "click", () => state.open && saveOne(state.open, "report"));
on("save-text", "click", () => state.open && saveOne(state.open, "text"));

on("verify-form", "submit", verify);
for (const id of ["signed", "covered-files"]) on(id, "change", verify);
on("covered-text", "input", () => update({ verification: null }));

for (const name of /** @type {const} */ (["dragover", "dragleave", "drop"])) {
  document.addEventListener(name, (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dropping", name === "dragover");
    const isOnReportBox = event.target instanceof Node && byId("report-box").contains(event.target);
    if (name === "drop" && event.dataTransfer.files.length) take([...event.dataTransfer.files], isOnReportBox);
  });
}

draw();
learnTerms().catch(() => {});  // a server that needs a token says so at the first check
