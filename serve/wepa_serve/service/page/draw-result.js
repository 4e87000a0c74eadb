// Drawing the result of the text that is open.

/** What the result's box shows at present, so that a long text is not drawn again and again
 * @type {{entry?: Entry, checked?: Checked, passage?: number}} */
let drawnResult = {};

/** The nodes for some characters, with those that lie in spans wrapped.
 * @param {string[]} characters @param {{start: number, end: number}} part @param {Span[]} spans
 * @param {(span: Span) => HTMLElement} wrap */
function withSpans(characters, part, spans, wrap) {
  const nodes = [];
  let done = part.start;
  for (const span of spans) {
    const start = Math.max(done, span.start);
    const end = Math.min(part.end, span.end);
    if (start >= end) continue;
    nodes.push(characters.slice(done, start).join(""), wrap({ ...span, start, end }));
    done = end;
  }
  return [...nodes, characters.slice(done, part.end).join("")];
}

/** @param {string[]} characters @param {Found | undefined} found */
function drawText(characters, found) {
  /** @param {Span} span */
  const doubted = (span) => Object.assign(element("strong", characters.slice(span.start, span.end).join("")), {
    className: "doubted",
    title: "The model would hardly have written this",
  });
  /** @param {Span} span */
  const marked = (span) => {
    const mark = Object.assign(element("mark"), { title: `Key ${keyLabel(span)}` });
    mark.append(...withSpans(characters, span, found?.doubted ?? [], doubted));
    return mark;
  };
  const whole = { start: 0, end: characters.length };
  byId("marked").replaceChildren(...withSpans(characters, whole, found?.spans ?? [], marked));

  const marks = byId("marked").querySelectorAll("mark").length;
  const share = found && marks ? markedShare(found, characters.join("")) : "";
  setText(byId("coverage"), `${plural(marks, "marked passage")}, ${share} of the text`);
  byId("passages").hidden = !marks;
  byId("steps").hidden = marks < 2;
}

/** @param {string[]} characters @param {Found | undefined} found @param {string} question */
function doubtsOf(characters, found, question) {
  if (!found?.doubted) return "";
  if (!found.doubted.length) {
    return "No word is doubted. That does not show that the text is untouched: a plausible change goes unseen.";
  }
  const words = found.doubted.map((span) => `“${isolated(characters.slice(span.start, span.end).join(""))}”`);
  const basis = question && ` That rests on the question “${isolated(preview(question))}”: a wrong one casts doubt on genuine words.`;
  return `Doubted, as the model would hardly have written them: ${words.join(", ")}. ` +
    `They may have been changed or put in.${basis}`;
}

function drawPassage() {
  const marks = byId("marked").querySelectorAll("mark");
  if (!marks.length) return;
  const current = ((state.passage % marks.length) + marks.length) % marks.length;
  marks.forEach((mark, index) => mark.classList.toggle("current", index === current));
  setText(byId("position"), `${current + 1} of ${marks.length}`);
  byId("marked").scrollTop = marks[current].offsetTop - 48;
}

/** @param {Entry} entry */
function drawDetails(entry) {
  const { checked } = entry;
  const found = checked?.found;
  const characters = Array.from(entry.text);  // offsets count code points, not UTF-16 units
  drawText(characters, found);
  byId("marked").scrollTop = 0;
  if (found) setText(byId("meaning"), meaningOf(found, entry.text));
  setText(byId("doubts"), doubtsOf(characters, found, entry.question));
  setText(byId("undone"), found?.undone.length ? `Undone before the check: ${found.undone.join("; ")}.` : "");
  drawFacts(byId("facts"), {
    "Question": preview(entry.question),
    "Checked": checked ? `${checked.time}, by wepa-vllm ${settings.version}` : null,
    "False match rate": checked ? rateOf(checked.alpha) : null,
  });
  input("its-question").value = "";
  byId("asking").hidden = !found?.doubted || Boolean(entry.question);
  byId("save").hidden = !found;
  byId("save-text").hidden = !found?.report;
  setText(byId("save"), found?.report ? "Save the signed report" : "Save a report");
}

/** What a result is about. @param {Entry} entry */
function subjectOf(entry) {
  if (!entry.source) return `The pasted text: “${isolated(preview(entry.text))}”`;
  return [`The file ${entry.label}`, authorOf(entry)].filter(Boolean).join(", ");
}

/** @param {Entry} entry */
function drawResult(entry) {
  const { checked } = entry;
  const found = checked?.found;
  const remarks = remarksOn(entry);
  byId("result").className = `box ${statusOf(entry).tone}`;
  setText(byId("subject"), subjectOf(entry));
  setText(byId("verdict"), statusOf(entry).title);
  setText(byId("traces"), tracesIn(found) && asSentence(tracesIn(found)));
  const basis = found && `${plural(found.num_tokens, "token")}, checked ${found.used_model ? "with" : "without"} the model.`;
  setText(byId("note"), basis ? basis + (remarks && ` Note: ${remarks}.`) : "");
  if (!found) setText(byId("meaning"), remarks && asSentence(remarks));

  const isNew = drawnResult.entry !== entry || drawnResult.checked !== checked;
  if (isNew) {
    drawDetails(entry);
    byId("summary").scrollIntoView({ block: "nearest" });
  }
  if (isNew || drawnResult.passage !== state.passage) drawPassage();
  drawnResult = { entry, checked, passage: state.passage };
}
