// The actions of the verifying view. It has inputs of its own, and shares nothing with checking.

const SMALL_BYTES = 2 ** 20;  // a report, or a file whose text is sent along
const REPORT = /(?:^|"report": ?")(eyJ[\w-]+)\.[\w-]+\.[\w-]+(?:$|")/;

/** A small file's text, or null. PowerShell saves output as UTF-16. @param {File} file */
async function smallText(file) {
  if (file.size > SMALL_BYTES) return null;
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = bytes[0] === 0xff && bytes[1] === 0xfe ? "utf-16le" : "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return null;
  }
}

/** Whether a text is a signed report, or a result that holds one. @param {string | null} text */
function isReport(text) {
  const header = text?.trim().match(REPORT)?.[1];
  try {
    return Boolean(header && atob(header.replace(/-/g, "+").replace(/_/g, "/")).includes("wepa-report"));
  } catch {
    return false;
  }
}

async function sourcesAtHand() {
  const sources = [];
  for (const file of input("covered-files").files ?? []) {
    checkSize(file);
    sources.push({ name: wellFormed(file.name), sha256: await sha256Of(file), text: await smallText(file) });
  }
  const text = wellFormed(input("covered-text").value);
  if (text) sources.push({ name: "what you pasted", sha256: await sha256Of(text), text });
  return sources;
}

/** @param {any} claims @param {any} statement @returns {Verification} */
function verifiedAs(claims, statement) {
  /** @type {Found} */
  const found = claims.result;
  const { detector } = claims;
  const { title, tone } = OUTCOMES[found.outcome];
  return {
    tone: statement.warnings.length ? "unsure" : tone,
    title: `Verified report: ${title.toLowerCase()}`,
    covers: `This service signed the report, and the hash matches. It covers ${statement.covers}.`,
    warnings: statement.warnings,
    findings: [...statement.found, ...statement.limits.map(asSentence)],
    facts: {
      "Key": found.key_id && keyLabel(found),
      "SHA-256": claims.input.sha256,
      "Checked": `${claims.time}, by ${detector.name} (${detector.software} ${detector.version})`,
      "False match rate": rateOf(claims.settings.alpha),
    },
  };
}

/** @returns {Promise<Verification>} */
async function verification() {
  const file = input("signed").files?.[0];
  if (!file) return { tone: "unsure", title: "Choose a report" };
  const report = await smallText(file);
  if (report === null) throw new Error(`${file.name} is not a signed report`);
  const sources = await sourcesAtHand();
  const { problem, claims, statement } = await post("watermark/verify", JSON.stringify({ report, sources }));
  if (problem) throw new Error(`${file.name}: ${problem}`);
  if (statement) return verifiedAs(claims, statement);
  if (sources.length) throw new Error("Its signature is good, but it is about another text or file");
  return {
    tone: "unsure",
    title: "Add the text or the file",
    covers: "This service signed the report. Until you add what it is about, it shows nothing of any text.",
  };
}

async function verify() {
  const pending = { tone: "", title: "Verifying…" };
  update({ view: "verify", verification: pending });
  const result = await verification().catch((error) => (
    { tone: "fault", title: "The report is not verified", covers: `${messageOf(error).replace(/\.$/, "")}.` }
  ));
  if (state.verification === pending) update({ verification: result });
}
