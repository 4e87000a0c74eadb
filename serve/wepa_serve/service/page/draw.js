// Drawing the whole screen from the state.

/** @param {string} name */
function element(name, text = "") {
  return Object.assign(document.createElement(name), { textContent: text });
}

/** @param {string} text @param {() => unknown} action */
function button(text, action) {
  const made = Object.assign(element("button", text), { type: "button" });
  made.addEventListener("click", action);
  return made;
}

/** A screen reader would say again what is written again. @param {Element} node @param {string} text */
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** @param {Element} node @param {string} name @param {string} value */
function setAttribute(node, name, value) {
  if (node.getAttribute(name) !== value) node.setAttribute(name, value);
}

/** @param {HTMLElement} list @param {Record<string, string | null>} facts */
function drawFacts(list, facts) {
  const pairs = Object.entries(facts).map(([name, value]) => (value ? [element("dt", name), element("dd", value)] : []));
  list.replaceChildren(...pairs.flat());
}

/** @param {Job} job */
function drawJob({ doing, waiting }) {
  setText(byId("doing"), waiting ? `Waiting: ${waiting.reason}.` : doing);
  const seconds = waiting ? Math.max(1, Math.ceil((waiting.until - Date.now()) / 1000)) : 0;
  const time = seconds < 120 ? plural(seconds, "second") : plural(Math.round(seconds / 60), "minute");
  setText(byId("countdown"), waiting ? `It goes on in ${time}.` : "");
}

/** @param {HTMLElement} list @param {string[]} texts */
function drawList(list, texts) {
  const shown = [...list.children].map((item) => item.textContent);
  if (shown.join("\n") !== texts.join("\n")) list.replaceChildren(...texts.map((each) => element("li", each)));
}

/** The last control that had the keyboard, outside the status bar @type {Element | null} */
let lastFocused = null;

/** A control that vanishes must not take the keyboard's place with it. @param {Element | null} before */
function keepFocus(before) {
  /** @param {Element | null} node @returns {node is HTMLElement} */
  const isUsable = (node) => node instanceof HTMLElement && node.offsetParent !== null && !node.matches(":disabled");
  if (!before || before === document.body) return;
  if (isUsable(before)) {
    if (!byId("status").contains(before)) lastFocused = before;
    return;
  }
  const near = byId("status").contains(before) ? lastFocused : before.closest("#result") && byId("verdict");
  const others = state.view === "check" ? ["resume-pools", "resume", "tally", "check"] : ["covered-files"];
  [near, ...others.map(byId)].find(isUsable)?.focus({ preventScroll: true });
}

function drawStatus() {
  const { job, trouble } = state;
  byId("work").hidden = !job;
  if (job) drawJob(job);
  byId("trouble-box").hidden = !trouble;
  if (trouble === byId("trouble").textContent) return;
  setText(byId("trouble"), trouble);
  if (trouble.includes("API key") || trouble.includes("token is")) {
    byId("more").setAttribute("open", "");
    byId("key").scrollIntoView({ block: "nearest" });
  }
}

function drawChecking() {
  const { batch, open } = state;
  setText(byId("limits"), `Up to ${MAX_TOKENS} tokens in a text, and ${MAX_MIB} MiB in a file.`);
  input("alpha").disabled = state.verdictOnly;
  setText(byId("fixed"), state.verdictOnly ? "This is fixed, since you get verdicts and no scores." : "");
  byId("added").hidden = !batch;
  setText(byId("added-files"), batch ? `${plural(batch.files.length, "file")} added. More will join them.` : "");

  // One text needs no table, unless it still waits for its check.
  const isDoneAlone = batch?.entries.length === 1 && !unreadFiles(batch).length && !needsCheck(batch.entries[0]);
  byId("batch").hidden = !batch || (isDoneAlone && batch.entries[0] === open);
  if (batch) drawTable(batch);
  byId("result").hidden = !open;
  if (open) drawResult(open);
}

function draw() {
  const focused = document.activeElement;
  const { view } = state;
  byId("views").hidden = settings.signs !== "true";
  byId("checking").hidden = view !== "check";
  byId("verifying").hidden = view !== "verify";
  setAttribute(byId("to-check"), "aria-current", view === "check" ? "page" : "false");
  setAttribute(byId("to-verify"), "aria-current", view === "verify" ? "page" : "false");
  drawChecking();
  drawVerifying();
  drawStatus();
  keepFocus(focused);
}
