// All that the page shows follows from `state`. Actions change it through `update`, and `draw` alone
// writes to the screen. Users' text gets there only as text nodes and form values.

/** @type {State} */
const state = {
  view: "check",
  verdictOnly: false,  // this caller gets no scores, and so no choice of evidence
  job: null,           // the checking that is under way
  trouble: "",         // what ended the last job
  batch: null,
  sort: { by: "source", reversed: false },
  onlyMatches: false,
  open: null,          // the text whose result is shown
  passage: 0,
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
