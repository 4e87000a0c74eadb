// Users' text reaches the page only through textContent, text nodes and form values.
const $ = (id) => document.getElementById(id);
const server = document.documentElement.dataset;
const count = (number) => number.toLocaleString("en");

let call = new AbortController();  // of whatever the result box is waiting for
let loaded = null;                 // the text from a file that is in the box, until it is edited
let report = null;
let passage = 0;

function element(name, text) {
  return Object.assign(document.createElement(name), { textContent: text });
}

// Showing a result

function show(kind, verdict, meaning = "", note = "") {
  $("result").hidden = false;
  $("result").className = kind;
  $("verdict").textContent = verdict;
  $("meaning").textContent = meaning;
  $("note").textContent = note;
  for (const id of ["undone", "marked", "facts"]) $(id).replaceChildren();
  $("passages").hidden = $("save").hidden = $("save-text").hidden = true;
}

function forget() {
  call.abort();
  call = new AbortController();
  $("result").hidden = true;
  $("check").disabled = false;
}

function keyLabel({ key_id, key_name }) {
  return key_name ? `“${key_name}” (${key_id})` : key_id;
}

function step(to) {
  const marks = $("marked").querySelectorAll("mark");
  passage = (to + marks.length) % marks.length;
  marks.forEach((mark, index) => mark.classList.toggle("current", index === passage));
  $("position").textContent = `${passage + 1} of ${marks.length}`;
  $("marked").scrollTop = marks[passage].offsetTop - 48;
}

function highlight(text, spans) {
  const characters = Array.from(text);  // offsets count code points, not UTF-16 units
  let done = 0, covered = 0;
  for (const span of spans) {
    if (span.end <= done) continue;
    const start = Math.max(done, span.start);
    const mark = element("mark", characters.slice(start, span.end).join(""));
    mark.title = `Key ${keyLabel(span)}`;
    $("marked").append(characters.slice(done, start).join(""), mark);
    covered += span.end - start;
    done = span.end;
  }
  $("marked").append(characters.slice(done).join(""));
  const marks = $("marked").querySelectorAll("mark").length;
  if (!marks) return;
  const share = Math.round(100 * covered / characters.length) || "under 1";
  $("coverage").textContent = `${marks} marked passage${marks > 1 ? "s" : ""}, ${share}% of the text`;
  $("passages").hidden = false;
  $("steps").hidden = marks < 2;
  step(0);
}

function odds(log10) {
  if (log10 <= -12) return "fewer than 1 in a trillion";
  return `at most 1 in ${count(10 ** Math.floor(-log10))}`;
}

// By a result's outcome: its words, and its class in the style sheet
const OUTCOMES = {
  watermarked: ["Watermark found", "found"],
  not_found: ["No watermark found", ""],
  too_little_text: ["Too little text to tell", "unsure"],
};

const verdictOf = (found) => OUTCOMES[found.outcome][0];

function showVerdict(found, fileNote) {
  const basis = `${count(found.num_tokens)} tokens, checked ${found.used_model ? "with" : "without"} the model.`;
  const notes = [found.note, fileNote].filter(Boolean).join("; ");
  const note = notes ? `${basis} Note: ${notes}.` : basis;
  if (found.watermarked) {
    const named = (id) => found.spans.find((span) => span.key_id === id) ?? { key_id: id };
    const keys = [found, ...found.key_ids.slice(1).map(named)].map(keyLabel).join(" and key ");
    const chance = found.log10_p_value === null ? "" :
      ` Of texts written without it, ${odds(found.log10_p_value)} would match this well.`;
    show("found", verdictOf(found), `The text matches key ${keys}.${chance}`, note);
  } else if (found.outcome === "too_little_text") {
    show("unsure", verdictOf(found),
      "It is too short or too predictable for the mark to show, so this says nothing of who wrote it.", note);
  } else {
    show("", verdictOf(found), "That does not show that a person wrote it.", note);
  }
  if (found.undone.length) $("undone").textContent = `Undone before the check: ${found.undone.join("; ")}.`;
}

const rateOf = (alpha) => `1 in ${count(Math.round(1 / alpha))}`;

function showFacts(facts) {
  for (const [name, value] of Object.entries(facts)) {
    if (value) $("facts").append(element("dt", name), element("dd", value));
  }
}

function showReport() {
  showFacts({
    "File": report.source,
    "SHA-256 of the text": report.text_sha256,
    "Checked": `${report.time}, by wepa-vllm ${report.version}`,
    "False match rate": rateOf(report.settings.alpha),
  });
  $("save").textContent = report.result.report ? "Save the signed report" : "Save a report";
  $("save").hidden = false;
  $("save-text").hidden = !report.result.report;
}

// Talking to the server

async function post(route, body, signal = call.signal) {
  const headers = { "Content-Type": route === "detect" ? "application/json" : "application/octet-stream" };
  if ($("key").value) headers.Authorization = `Bearer ${$("key").value.trim()}`;
  const response = await fetch(`v1/watermark/${route}`, { method: "POST", headers, body, signal });
  if (response.status === 429) {  // the queue is full, or this caller is over its rate
    await new Promise((resume) => setTimeout(resume, 1000 * (response.headers.get("Retry-After") ?? 1)));
    return post(route, body, signal);
  }
  if (response.status === 401) {
    $("more").open = true;
    $("key").focus();
    throw new Error("This server needs its API key. Enter it above.");
  }
  const answer = await response.json().catch(() => null);
  signal.throwIfAborted();
  if (!response.ok || !answer) {
    throw new Error(answer?.error?.message ?? `The server answered with status ${response.status}.`);
  }
  return answer;
}

async function attempt(doing, failure, work) {
  forget();
  const { signal } = call;
  $("check").disabled = true;
  show("", doing);
  try {
    await work();
  } catch (error) {
    if (!signal.aborted) show("fault", failure, error.message);
  }
  if (signal.aborted) return;
  $("check").disabled = false;
  $("verdict").scrollIntoView({ block: "nearest" });
}

function settingsFor(question) {
  const settings = { alpha: Number($("alpha").value) };
  if (question) settings.prompt = [{ role: "user", content: question }];
  return settings;
}

const wellFormed = (text) => text.toWellFormed?.() ?? text;

function check() {
  return attempt("Checking…", "The text was not checked", async () => {
    const text = wellFormed(loaded?.text ?? $("text").value);  // the box changes line ends
    const settings = settingsFor($("question").value);
    const { sha256 } = await post("page/digest", text);
    const answer = await post("detect", JSON.stringify({ input: text, ...settings }));
    const [result] = answer.data;
    report = {
      source: loaded?.label ?? null,
      text_sha256: sha256,
      time: new Date().toISOString().replace(/\.\d+/, ""),
      version: server.version,
      settings: { ...settings, method: result.method, model: answer.model, used_model: result.used_model },
      result,
      text,
    };
    showVerdict(result, loaded?.note);
    highlight(text, result.spans);
    showReport();
  });
}
