// Talking to the server, and turning its refusals into words for a reviewer.

const POLL_MILLISECONDS = 2000;
const MAX_MIB = Number(settings.maxBytes) / 2 ** 20;
const MAX_TOKENS = count(Number(settings.maxTokens));

/** A failure that every further call would meet too, so that the job ends. */
class Blocked extends Error {}

/** @param {unknown} error */
const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string} said by the server */
function aboutToken(said) {
  if (!input("key").value.trim()) return "This server needs an API key or a token. Enter it under “API key and column”.";
  const ended = said.match(/revoked|expired/);
  if (ended) return `This token is ${ended[0]}. Ask the operator for a new one.`;
  return "The server does not know this API key or token. Check it for a typing error.";
}

/** @param {number} status @param {{code?: string, message?: string}} error */
function refusalOf(status, error) {
  const said = error.message ?? "";
  if (status === 401) return new Blocked(aboutToken(said));
  if (status === 403) return new Blocked(asSentence(said));
  if (status === 413 || error.code === "too_large") {
    return new Error(`it is too long for this page, which takes ${MAX_TOKENS} tokens at a time; use wepa detect`);
  }
  if (status === 408) return new Error("it took too long to send; try again");
  if (status >= 500 || !said) return new Error(`the server could not answer (status ${status}); try again`);
  return new Error(said);
}

/** @param {string} route @param {BodyInit} body @param {AbortSignal} [signal] */
async function send(route, body, signal) {
  const token = route.startsWith("v1/") ? input("key").value.trim() : "";
  if (/[^ -~]/.test(token)) throw new Blocked("The API key holds a character that none has. Paste it again.");
  try {
    const headers = token ? { Authorization: `Bearer ${token}` } : undefined;
    const response = await fetch(route, { method: "POST", headers, body, signal });
    const answer = await response.json().catch(() => null);
    signal?.throwIfAborted();
    return { response, answer };
  } catch {
    signal?.throwIfAborted();
    throw new Blocked("The server cannot be reached. Check your connection, and try again.");
  }
}

/** @param {number} milliseconds @param {AbortSignal} signal */
function pause(milliseconds, signal) {
  return new Promise((resume) => {
    setTimeout(resume, milliseconds);
    signal.addEventListener("abort", resume, { once: true });
  });
}

/** Wait as long as a 429 asks, but notice if access ends meanwhile.
 * @param {Job} job @param {string} reason @param {number} seconds */
async function waitOut(job, reason, seconds) {
  const { signal } = job.controller;
  const until = Date.now() + 1000 * seconds;
  job.waiting = { reason, until };
  while (Date.now() < until) {
    update();
    await pause(Math.min(POLL_MILLISECONDS, until - Date.now()), signal);
    await learnTerms(signal);
  }
  job.waiting = undefined;
  update();
}

/** The server's answer. With a job, a call that is told to wait is sent again.
 * @param {string} route @param {BodyInit} body @param {Job} [job] @returns {Promise<any>} */
async function post(route, body, job) {
  for (;;) {
    const { response, answer } = await send(route, body, job?.controller.signal);
    if (response.ok && answer) return answer;
    if (response.status !== 429 || !job) throw refusalOf(response.status, answer?.error ?? {});
    const seconds = Number(response.headers.get("Retry-After")) || 1;
    await waitOut(job, answer?.error?.message ?? "the server is busy", seconds);
  }
}

/** Ask what this caller may choose. That costs nothing of a verifier's rate.
 * @param {AbortSignal} [signal] */
async function learnTerms(signal) {
  const { response, answer } = await send("v1/watermark/page/terms", "", signal);
  if (!response.ok || !answer) throw refusalOf(response.status, answer?.error ?? {});
  // Varying the threshold would reveal the score that is kept from such a caller.
  if (answer.verdict_only) input("alpha").value = "0.001";
  update({ verdictOnly: answer.verdict_only });
}

/** @param {string | ArrayBuffer} content @returns {Promise<string>} */
async function sha256Of(content) {
  return (await post("watermark/digest", content)).sha256;
}

/** @param {string} text */
const wellFormed = (text) => new TextDecoder("utf-8", { ignoreBOM: true }).decode(new TextEncoder().encode(text));
