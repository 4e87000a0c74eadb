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

/** @param {Verification} shown */
function drawVerification({ tone, title, covers = "", warnings = [], findings = [], facts = {} }) {
  byId("verification").className = `box ${tone}`;
  setText(byId("verified"), title);
  setText(byId("covers"), covers);
  byId("warnings").replaceChildren(...warnings.map((each) => element("li", each)));
  byId("findings").replaceChildren(...findings.map((each) => element("li", each)));
  drawFacts(byId("claims"), facts);
}

function draw() {
  const { view, job, trouble, batch, open, verification } = state;
  byId("views").hidden = settings.signs !== "true";
  byId("checking").hidden = view !== "check";
  byId("verifying").hidden = view !== "verify";
  setAttribute(byId("to-check"), "aria-pressed", String(view === "check"));
  setAttribute(byId("to-verify"), "aria-pressed", String(view === "verify"));

  setText(byId("limits"), `Up to ${MAX_TOKENS} tokens in a text, and ${MAX_MIB} MiB in a file.`);
  input("alpha").disabled = state.verdictOnly;
  setText(byId("fixed"), state.verdictOnly ? "This is fixed, since you get verdicts and no scores." : "");

  byId("work").hidden = !job;
  if (job) drawJob(job);
  byId("trouble").hidden = !trouble;
  setText(byId("trouble"), trouble);
  if (trouble.includes("API key") || trouble.includes("token is")) byId("more").setAttribute("open", "");

  // One text needs no table, unless it still waits for its check.
  const isDoneAlone = batch?.entries.length === 1 && !batch.unread.length && !needsCheck(batch.entries[0]);
  byId("batch").hidden = !batch || (isDoneAlone && batch.entries[0] === open && batch.field === input("field").value);
  if (batch) drawTable(batch);
  byId("result").hidden = !open;
  if (open) drawResult(open);
  byId("verification").hidden = !verification;
  if (verification) drawVerification(verification);
}
