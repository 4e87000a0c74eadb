// What the controls do.

const SAME_END = 20;  // characters at either end of a text, by which an edit is told from another text

/** @param {string} id @param {string} name @param {() => unknown} action */
function on(id, name, action) {
  byId(id).addEventListener(name, (event) => {
    if (name === "submit") event.preventDefault();
    action();
  });
}

/** @param {string} id of a file input @param {(files: File[]) => unknown} action */
function onChosen(id, action) {
  on(id, "change", () => {
    const files = [...(input(id).files ?? [])];
    input(id).value = "";  // so that the same file can be chosen again
    if (files.length) action(files);
  });
}

/** Send files where they belong. A report is verified, and never tested as a text.
 * @param {File[]} files @param {boolean} isOnReportBox */
async function take(files, isOnReportBox = false) {
  if (!files.length) return update({ trouble: "That folder holds no files." });
  update({ verification: null });
  const reports = isOnReportBox ? files.slice(0, 1) : await reportsAmong(files);
  // Among many files in the checking view, a report is just one more.
  if (state.view === "check" && (!reports.length || files.length > 2)) return addFiles(files);
  if (settings.signs !== "true") {
    return update({ trouble: "That is a signed report, and this service signs none. Use wepa verify." });
  }
  return takeForVerifying(reports, files);
}

function followAddress() {
  const wantsToVerify = location.hash === "#verify";
  const isPossible = settings.signs === "true";
  const trouble = wantsToVerify && !isPossible ? "This service signs no reports, and verifies none. Use wepa verify." : "";
  update({ view: wantsToVerify && isPossible ? "verify" : "check", trouble });
}

/** A verdict must not stay beside a text or a setting that it is not about. */
function forgetResult() {
  if (state.job?.doing === "Checking…" && !state.open) stopJob();
  update({ open: null });
}

function forgetPools() {
  if (state.job?.doing === POOLING) stopJob();
  if (state.batch) state.batch.pooling = null;
  update();
}

function changeSettings() {
  if (state.batch && isOutdated(state.batch)) forgetPools();
  forgetResult();
}

/** A question goes with its text: it outlasts an edit, but not a change to another text. */
function changeText() {
  const { askedOf } = state;
  const text = input("text").value;
  const isEdit = typeof askedOf === "string" && (
    text.startsWith(askedOf.slice(0, SAME_END)) || text.endsWith(askedOf.slice(-SAME_END))
  );
  if (isEdit) state.askedOf = text;
  else if (askedOf) forgetQuestion();
  forgetResult();
}

/** @param {"source" | "verdict"} by */
function sortBy(by) {
  update({ sort: { by, reversed: state.sort.by === by && !state.sort.reversed } });
}

window.addEventListener("hashchange", followAddress);

on("form", "submit", () => {
  const text = input("text").value;
  if (isReport(text)) take([new File([text], "what you pasted")]);
  else if (text || !state.batch) checkPasted();
  else resume(currentBatch());  // the files may have waited for a token, or the settings are new
});
on("text", "input", changeText);
on("question", "input", () => {
  state.askedOf = null;
  changeSettings();
});
on("alpha", "change", changeSettings);
on("field", "input", changeSettings);
on("key", "change", () => learnTerms().catch(() => update({ verdictOnly: false })));
onChosen("file", take);
on("clear", "click", clearFiles);
on("stop", "click", stopJob);
on("dismiss", "click", () => update({ trouble: "" }));

for (const id of ["resume", "again"]) on(id, "click", () => resume(currentBatch()));
on("only-matches", "change", () => update({ onlyMatches: input("only-matches").checked }));
on("by-source", "click", () => sortBy("source"));
on("by-verdict", "click", () => sortBy("verdict"));
on("save-csv", "click", () => state.batch && saveCsv(state.batch));
on("save-json", "click", () => state.batch && saveJson(state.batch));
on("print", "click", () => window.print());
on("pooling", "submit", () => poolFiles(currentBatch(), input("group").value.trim()));
on("group", "input", forgetPools);
on("resume-pools", "click", () => state.batch && resumePools(state.batch));

on("asking", "submit", () => state.open && checkWithQuestion(state.open, wellFormed(input("its-question").value)));
on("previous", "click", () => update({ passage: state.passage - 1 }));
on("next", "click", () => update({ passage: state.passage + 1 }));
on("save", "click", () => state.open && saveOne(state.open, "report"));
on("save-text", "click", () => state.open && saveOne(state.open, "text"));

on("verify-form", "submit", verify);
onChosen("signed", (files) => take(files, true));
onChosen("covered-files", (files) => changeEvidence({ covered: [...state.covered, ...notAmong(files, state.covered)] }));
on("clear-covered", "click", () => changeEvidence({ covered: [] }));
on("pasted-report", "input", () => update({ report: null, verification: null }));
on("covered-text", "input", () => update({ verification: null }));

for (const name of /** @type {const} */ (["dragover", "dragleave", "drop"])) {
  document.addEventListener(name, (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dropping", name === "dragover");
    const isOnReportBox = event.target instanceof Node && byId("report-box").contains(event.target);
    if (name !== "drop") return;
    droppedFiles(event.dataTransfer).then(
      (files) => take(files, isOnReportBox && files.length === 1),
      () => update({ trouble: "A part of that folder could not be opened, so none of it was added." }),
    );
  });
}

followAddress();
learnTerms().catch(() => {});  // a server that needs a token says so at the first check
