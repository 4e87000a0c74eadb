// All that the page shows follows from `state`. Actions change it through `update`, and `draw` alone
// writes to the screen. Users' text gets there only as text nodes and form values.

/** @type {State} */
const state = {
  view: "check",      // follows the address
  verdictOnly: false,  // this caller gets no scores, and so no choice of evidence
  job: null,           // the checking that is under way
  trouble: "",         // what ended the last job
  batch: null,
  sort: { by: null, reversed: false },  // null keeps the order of the files
  onlyMatches: false,
  open: null,          // the text whose result is shown
  passage: 0,
  askedOf: null,       // what the question in its box was last used for: a pasted text, or the batch
  report: null,        // the file that is to be verified,
  covered: [],         // and those to verify it against
  verification: null,
};

/** @param {Partial<State>} changes */
function update(changes = {}) {
  Object.assign(state, changes);
  draw();
}

const settings = document.documentElement.dataset;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
const input = (id) => /** @type {HTMLInputElement} */ (byId(id));

const chosenAlpha = () => Number(input("alpha").value);

/** @param {Entry} entry */
const needsCheck = (entry) => !entry.unreadable && !entry.checked;

/** While a text is pasted, the question in the box belongs to that text. @param {Batch | null} batch */
const questionForFiles = (batch) => (input("text").value ? batch?.question ?? "" : input("question").value);

/** Whether the form asks for something else than the batch was checked with. @param {Batch} batch */
const isOutdated = (batch) => (
  batch.alpha !== chosenAlpha() || batch.field !== input("field").value || batch.question !== questionForFiles(batch)
);

/** Whether reading a file failed on the way to the server, and so may succeed next time. @param {Added} added */
const isLost = ({ file, reading }) => Boolean(reading && !reading.receipt && file.size <= Number(settings.maxBytes));

/** @param {Batch} batch */
const unreadFiles = (batch) => batch.files.filter((each) => !each.reading);
