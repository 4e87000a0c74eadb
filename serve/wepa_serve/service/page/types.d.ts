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
  label: string;
  text: string;
  question: string;
  notes: Note[];
  receipt?: string | null;
  group?: string | null;
  unreadable?: string; // why there is no text
  failure?: string; // why its last check gave no result
  checked?: Checked;
}

interface Pooled { label: string; texts: number; checked?: Checked; failure?: string }

/** The files that were chosen, and the settings that they were read with. */
interface Batch {
  files: File[];
  unread: File[];
  entries: Entry[];
  pools: Pooled[];
  field: string;
  question: string;
  alpha: number;
}

interface Job {
  doing: string;
  controller: AbortController;
  waiting?: { reason: string; until: number };
}

interface Verification {
  tone: string;
  title: string;
  covers?: string;
  warnings?: string[];
  findings?: string[];
  facts?: Record<string, string | null>;
}

interface State {
  view: "check" | "verify";
  verdictOnly: boolean;
  job: Job | null;
  trouble: string;
  batch: Batch | null;
  sort: { by: "source" | "verdict"; reversed: boolean };
  onlyMatches: boolean;
  open: Entry | null;
  passage: number;
  verification: Verification | null;
}
