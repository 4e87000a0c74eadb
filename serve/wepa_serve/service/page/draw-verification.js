// Drawing the verifying view.

const STATUS_TONES = new Map([["covered", "found"], ["not read", "unsure"]]);

/** What the view shows at present, so that it is not drawn, and read aloud, again and again
 * @type {{report?: File | null, covered?: File[], verification?: Verification | null}} */
let drawnVerifying = {};

/** @param {File} file @param {() => unknown} remove */
function chosenItem(file, remove) {
  const item = element("li");
  const remover = button("Remove", remove);
  remover.setAttribute("aria-label", `Remove ${file.name}`);
  item.append(element("span", file.name), remover);
  return item;
}

/** @param {{name: string, status: string, detail: string}} given */
function inputItem({ name, status, detail }) {
  const item = element("li");
  item.className = STATUS_TONES.get(status) ?? "fault";
  item.append(element("b", `${status}:`), " ", element("bdi", name), detail && ` (${detail})`);
  return item;
}

/** @param {Statement} statement */
function statementBox({ title, covers, found, warnings, limits, facts }) {
  const [warningList, findingList, factList] = [element("ul"), element("ul"), element("dl")];
  warningList.className = "warnings";
  drawList(warningList, warnings);
  drawList(findingList, [...found, ...limits.map(asSentence)]);
  drawFacts(factList, facts);
  const details = element("details");
  details.append(element("summary", "Keys, settings, time and hashes"), factList);
  const box = element("div");
  box.append(element("h3", title), Object.assign(element("p", covers), { className: "covers" }));
  box.append(warningList, findingList, details);
  return box;
}

/** @param {Verification} shown */
function drawVerification({ tone, title, reason = "", inputs = [], remarks = [], statements = [] }) {
  byId("verification").className = `box ${tone}`;
  setText(byId("verified"), title);
  setText(byId("reason"), reason && asSentence(reason));
  byId("inputs").replaceChildren(...inputs.map(inputItem));
  drawList(byId("remarks"), remarks);
  byId("statements").replaceChildren(...statements.map(statementBox));
  byId("verification").scrollIntoView({ block: "nearest" });
}

function drawVerifying() {
  const { report, covered, verification } = state;
  if (drawnVerifying.report !== report) {
    const items = report ? [chosenItem(report, () => changeEvidence({ report: null }))] : [];
    byId("chosen-report").replaceChildren(...items);
  }
  if (drawnVerifying.covered !== covered) {
    /** @param {File} file */
    const remove = (file) => changeEvidence({ covered: covered.filter((each) => each !== file) });
    byId("chosen-files").replaceChildren(...covered.map((file) => chosenItem(file, () => remove(file))));
  }
  byId("clear-covered").hidden = covered.length < 2;
  byId("verification").hidden = !verification;
  if (verification && drawnVerifying.verification !== verification) drawVerification(verification);
  drawnVerifying = { report, covered, verification };
}
