// Users' text reaches the page only through textContent, text nodes and form values.
const $ = (id) => document.getElementById(id);
const server = document.documentElement.dataset;
const count = (number) => number.toLocaleString("en");

let call = new AbortController();  // of whatever the page is waiting for
let file = null;                   // the last one chosen
let texts = [];                    // what it held
let loaded = null;                 // the one of those that is in the box, until it is edited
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
  $("passages").hidden = $("save").hidden = true;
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

function showVerdict(found, fileNote) {
  const basis = `${count(found.num_tokens)} tokens, checked ${found.used_model ? "with" : "without"} the model.`;
  const notes = [found.note, fileNote].filter(Boolean).join("; ");
  const note = notes ? `${basis} Note: ${notes}.` : basis;
  if (found.watermarked) {
    const named = (id) => found.spans.find((span) => span.key_id === id) ?? { key_id: id };
    const keys = [found, ...found.key_ids.slice(1).map(named)].map(keyLabel).join(" and key ");
    const chance = found.log10_p_value === null ? "" :
      ` Of texts written without it, ${odds(found.log10_p_value)} would match this well.`;
    show("found", "Watermark found", `The text matches key ${keys}.${chance}`, note);
  } else if (found.note?.startsWith("too little text")) {
    show("", "Too little text to tell", "Paste a few sentences at least.", note);
  } else {
    show("", "No watermark found", "That does not show that a person wrote it.", note);
  }
  if (found.undone.length) $("undone").textContent = `Undone before the check: ${found.undone.join("; ")}.`;
}

function showReport() {
  const facts = {
    "File": report.source,
    "SHA-256 of the text": report.text_sha256,
    "Checked": `${report.time}, by wepa-vllm ${report.version}`,
    "False match rate": `1 in ${count(Math.round(1 / report.settings.alpha))}`,
  };
  for (const [name, value] of Object.entries(facts)) {
    if (value) $("facts").append(element("dt", name), element("dd", value));
  }
  $("save").hidden = false;
}

// Talking to the server

async function post(route, body) {
  const headers = { "Content-Type": route === "detect" ? "application/json" : "application/octet-stream" };
  if ($("key").value) headers.Authorization = `Bearer ${$("key").value.trim()}`;
  const { signal } = call;
  const response = await fetch(`v1/watermark/${route}`, { method: "POST", headers, body, signal });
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

function check() {
  return attempt("Checking…", "The text was not checked", async () => {
    const text = $("text").value.toWellFormed?.() ?? $("text").value;
    const settings = { alpha: Number($("alpha").value) };
    if ($("question").value) settings.prompt = [{ role: "user", content: $("question").value }];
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

// Files

async function load(index) {
  const chosen = texts[index];
  $("text").value = chosen.text ?? "";
  if (chosen.question || loaded?.question) $("question").value = chosen.question ?? "";
  loaded = chosen;
  if (!chosen.problem) return check();
  forget();
  $("more").open ||= chosen.problem.includes("--field");
  const problem = chosen.problem.replace(/(with |see )--field/, "$1the column box above");
  show("fault", "The file was not read", `${chosen.label}: ${problem}.`);
}

async function read(chosen) {
  file = chosen;
  texts = [];
  $("records").hidden = true;
  $("text").value = "";
  await attempt("Reading…", "The file was not read", async () => {
    // The name stays here, out of the server's logs.
    const suffix = chosen.name.match(/(\.\w{1,8})?(\.gz)?$/i)[0];
    const answer = await post(`page/read?${new URLSearchParams({ suffix, field: $("field").value })}`, chosen);
    if (!answer.texts.length) throw new Error(`${chosen.name} holds no text.`);
    texts = answer.texts.map((each) => ({ ...each, label: chosen.name + each.source.slice(`file${suffix}`.length) }));
    const preview = (each) => `${each.label}: ${(each.problem ?? each.text).slice(0, 60)}`;
    $("record").replaceChildren(...texts.map((each) => element("option", preview(each))));
    $("records-label").textContent = answer.more ?
      `The first ${texts.length} texts of the file; “wepa detect” checks them all` :
      `The file holds ${texts.length} texts. Choose one to check`;
    $("records").hidden = texts.length < 2;
  });
  if (file === chosen && texts.length) await load(0);
}

// Events

$("form").addEventListener("submit", (event) => {
  event.preventDefault();
  if (file && !$("text").value) read(file); else check();  // a file may have waited for a key or column
});
$("text").addEventListener("input", () => {
  forget();
  file = loaded = null;
  $("file").value = "";
  $("records").hidden = true;
});
$("question").addEventListener("input", forget);
$("alpha").addEventListener("change", forget);
$("field").addEventListener("change", () => file && read(file));
$("file").addEventListener("change", () => $("file").files.length && read($("file").files[0]));
$("record").addEventListener("change", () => load($("record").selectedIndex));
$("previous").addEventListener("click", () => step(passage - 1));
$("next").addEventListener("click", () => step(passage + 1));
$("save").addEventListener("click", () => {
  const content = new Blob([JSON.stringify(report, null, 2)], { type: "application/json" });
  const link = Object.assign(document.createElement("a"), {
    href: URL.createObjectURL(content),
    download: `watermark-report-${report.text_sha256.slice(0, 12)}.json`,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
});
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dropping", name === "dragover");
    if (name === "drop" && event.dataTransfer.files.length) {
      $("file").files = event.dataTransfer.files;
      read(event.dataTransfer.files[0]);
    }
  });
}
// Varying the threshold would reveal the score that such a server keeps back.
$("alpha").disabled = server.verdictOnly === "true";
