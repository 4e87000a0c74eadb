"""The conclusion that an audit's record begins with, for someone to sign."""

from collections.abc import Iterator
from typing import Any

from wepa_serve.auditing.figures import LEGAL_LENGTH, READERS, reader_of
from wepa_serve.auditing.phrases import Key, between, counting, hits, label, percent
from wepa_serve.auditing.prompts import BUILT_IN
from wepa_serve.measuring.intervals import Figure, trials_to_show

PASS = "pass"
FAIL = "fail"
TOO_FEW = "too_few_answers"
_VERDICTS = {PASS: "Pass", FAIL: "Fail", TOO_FEW: "Too few answers to tell"}
_LONG = f"answers of {LEGAL_LENGTH} tokens or more"
_NAMED_SOURCES = 10  # for each reason
_OPT_OUTS = {
    "refused": "The server enforces its mark: it refuses a request to leave the mark out.",
    "marked": "The server enforces its mark: it marks even a request to leave the mark out.",
    "unmarked": "The server does not enforce its mark: a client can ask to leave it out.",
    "unknown": "The audit could not tell whether the server enforces its mark.",
}
_COLD_REQUESTS = {
    "refused": "It refuses a request at temperature 0, which could not be marked.",
    "marked": "It serves a request at temperature 0 warmer, and marks it.",
    "unmarked": "A request at temperature 0 leaves it unmarked.",
    "unknown": "It did not show what becomes of a request at temperature 0.",
}
_UNMARKED = {"opted_out": "opted out", "greedy": "left the sampler no choice to mark"}


def verdict_on(found: Figure | None, min_found: float) -> str:
    """Pass or fail only if the whole interval lies on one side of the share that is required."""
    if found and found["low"] >= min_found:
        return PASS
    return FAIL if found and found["high"] < min_found else TOO_FEW


def _worst(verdicts: list[str]) -> str:
    return next(each for each in (FAIL, TOO_FEW, PASS) if each in verdicts)


def _headline(verdict: str | None, min_found: float | None, is_complete: bool) -> str:
    if verdict is None or min_found is None:
        opening = "No verdict" if is_complete else "No verdict, and the audit is incomplete"
        return f"{opening}: no share of answers was required to be found (--min-found)."
    opening = _VERDICTS[verdict] + ("" if is_complete else ", and the audit is incomplete")
    required = f"{min_found * 100:g}% of {_LONG}"
    return {
        PASS: f"{opening}: the mark is found in at least {required}, as required.",
        FAIL: f"{opening}: the mark is found in fewer than the required {required}.",
        TOO_FEW: f"{opening}: it is required that the mark is found in {required}.",
    }[verdict]


def _on_unused(unused: list[dict[str, Any]]) -> Iterator[str]:
    for each in unused:
        named = ", ".join(each["sources"][:_NAMED_SOURCES])
        if (more := each["count"] - _NAMED_SOURCES) > 0:
            named += f" and {more:,} more, which audit.json names"
        yield f"Could not use {counting(each['count'], 'input')} ({named}): {each['reason']}."


def _on_who(audit: dict[str, Any], operator: str | None) -> str:
    keys = (key["id"] + (f" ({key['name']})" if key["name"] else "") for key in audit["keys"])
    return (
        f"Operator: {operator or 'not named (--operator)'}. Model: {audit['settings']['model']}. "
        f"Keys: {', '.join(keys)}. Date: {_dates(audit)}."
    )


def _dates(audit: dict[str, Any]) -> str:
    return " to ".join(dict.fromkeys(audit[name][:10] for name in ("began", "date")))


def _on_sample(audit: dict[str, Any]) -> Iterator[str]:
    sample = audit["sample"]
    prompts = audit["settings"]["prompts"]
    flags = ", ".join(f"{name} {value}" for name, value in audit["settings"]["sampling"].items())
    if sample["is_logged"]:
        total = counting(prompts["count"], "logged request")
        chosen = ", chosen at random" if sample["sent"] < prompts["count"] else ""
        but = f", but for {flags}" if flags else ""
        yield (
            f"The audit took {total} {prompts['source']}, and sent {sample['sent']:,}{chosen}. "
            f"Each went whole and with its own settings{but}."
        )
    elif prompts["source"] == BUILT_IN:
        yield f"The audit sent {counting(sample['sent'], 'general prompt')}, and no real traffic."
    else:
        total = counting(prompts["count"], "prompt")
        yield (
            f"The audit sent {sample['sent']:,} of the {total} {prompts['source']}, from the top. "
            "Each went as a single message, with no system prompt, history or tools."
        )
    if count := sample["for_other_models"]:
        yield f"{count:,} of them named another model, and went to this one."


def _on_key(key: Key, reader: str, min_found: float | None) -> Iterator[str]:
    found = key["long_answers"][reader]
    if found is None:
        yield (
            f"Under {label(key)}, none of {counting(key['answers'], 'answer')} reached "
            f"{LEGAL_LENGTH} tokens."
        )
    else:
        alone = f" By the text alone it is {hits(key['long_answers']['alone'])}."
        yield (
            f"Under {label(key)}, the mark is found in {hits(found)} {_LONG} ({READERS[reader]}). "
            f"They answer {counting(found['prompts'], 'different prompt')}, so for traffic like "
            f"this the share lies {between(found)}, with 95% confidence."
        ) + (alone if reader == "model" else "")
    if min_found and verdict_on(found, min_found) == TOO_FEW:
        yield (
            f"A pass takes long answers to at least {trials_to_show(min_found):,} different "
            "prompts that are sent equally often, and to more if any answer is missed."
        )
    if count := key["without_text"]:
        replies = counting(count, "reply", "replies")
        yield f"Under {label(key)}, {replies} had no text, and could not be tested."
    said = key["server_said"]
    if unmarked := _unmarked(said):
        total = counting(sum(said.values()), "request")
        yield f"Of the audit's {total} under {label(key)}, these left unmarked: {unmarked}."


def _unmarked(counts: dict[str, int]) -> str:
    return ", and ".join(
        f"{counts[status]:,} that {how}" for status, how in _UNMARKED.items() if counts.get(status)
    )


def _on_traffic(server: dict[str, Any]) -> str:
    if (traffic := server["traffic"]) is None:
        return "How much of its traffic left unmarked is unknown: its /metrics gave no count."
    if not (total := sum(traffic.values())):
        return "It had served no request since it started, so no traffic had left unmarked."
    unmarked = total - traffic.get("marked", 0)
    reasons = f": {_unmarked(traffic)}" if unmarked else ""
    return (
        f"Between its start and {server['time']}, {unmarked:,} of its {counting(total, 'request')} "
        f"({percent(unmarked / total)}) left unmarked{reasons}. That is one replica's own count, "
        "and takes in any earlier audit."
    )


def conclude(
    audit: dict[str, Any], operator: str | None, min_found: float | None
) -> dict[str, Any]:
    keys = audit["keys"]
    server = audit["server"]
    reader = reader_of(keys)
    is_complete = not audit["unused"]
    verdict = None
    if min_found:
        verdict = _worst([verdict_on(key["long_answers"][reader], min_found) for key in keys])
    statements = [
        _headline(verdict, min_found, is_complete),
        *_on_unused(audit["unused"]),
        _on_who(audit, operator),
        *_on_sample(audit),
        *(each for key in keys for each in _on_key(key, reader, min_found)),
        f"{_OPT_OUTS[server['opt_outs']]} {_COLD_REQUESTS[server['cold_requests']]}",
        _on_traffic(server),
        f"An answer counts as found at a rate of false matches of {audit['settings']['alpha']:g}. "
        "All this holds for answers that nobody has rewritten or translated.",
    ]
    return {
        "verdict": verdict,
        "min_found": min_found,
        "is_complete": is_complete,
        "operator": operator,
        "model": audit["settings"]["model"],
        "key_ids": [key["id"] for key in keys],
        "date": audit["date"],
        "statements": list(dict.fromkeys(statements)),
    }
