// The shapes of what the server sends, and of the page's state. Only the type checker reads this.

interface Span { start: number; end: number; key_id: string; key_name: string | null }
interface Note { code: string; text: string }

/** A result, as docs/api.md describes it. */
interface Found {
  outcome: "watermarked" | "not_found" | "too_little_text";
  watermarked: boolean;
  p_value: number | null;
  log10_p_value: number | null;
  num_tokens: number;
  key_id: string;
  key_name: string | null;
  key_ids: string[];
  spans: Span[];
  doubted: Span[] | null;
  undone: string[];
  notes: Note[];
  method: string;
  used_model: boolean;
  report: string | null;
}

/** A result with the settings and the time of its check. */
interface Checked { found: Found; alpha: number; model: string; time: string }

/** One text: pasted, or taken from a file. */
interface Entry {
  source: string; // as `wepa detect` names it; empty if it was pasted
  label: string; // the same in words
  text: string;
  question: string;
  notes: Note[];
  receipt?: string | null;
  author?: string;
  group?: string; // its value in the column that its file was read with
  field?: string;
  unreadable?: string; // why there is no text
  failure?: string; // why its last check gave no result
  checked?: Checked;
}

/** What the server took from a file. There is no receipt if it never got the file. */
interface Reading { entries: Entry[]; receipt?: string }

/** A file of the batch. Its name differs from those of the others. */
interface Added { file: File; name: string; reading?: Reading }

interface Pooled {
  label: string;
  group: string;
  fields: string[];
  entries: Entry[];
  checked?: Checked;
  failure?: string;
}

/** The pools of a batch, with the receipts of its files and what is in none of them. */
interface Pooling { pools: Pooled[]; receipts: string[]; remarks: string[] }

/** The files that were chosen, and the settings that they were read with. */
interface Batch {
  files: Added[];
  entries: Entry[];
  pooling: Pooling | null;
  field: string;
  question: string;
  alpha: number;
}

interface Job {
  doing: string;
  controller: AbortController;
  waiting?: { reason: string; until: number };
}

/** These two are those of wepa_serve.reports, which also words them. */
interface Statement {
  outcome: Found["outcome"];
  title: string;
  covers: string;
  found: string[];
  warnings: string[];
  limits: string[];
  facts: Record<string, string>;
}
interface Verification {
  tone: string;
  title: string;
  reason?: string;
  inputs?: { name: string; status: string; detail: string }[];
  remarks?: string[];
  statements?: Statement[];
}

interface State {
  view: "check" | "verify";
  verdictOnly: boolean;
  job: Job | null;
  trouble: string;
  batch: Batch | null;
  sort: { by: "source" | "verdict" | null; reversed: boolean };
  onlyMatches: boolean;
  open: Entry | null;
  passage: number;
  askedOf: string | Batch | null;
  report: File | null;
  covered: File[];
  verification: Verification | null;
}
