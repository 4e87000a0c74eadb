"""How `wepa detect` prints its results, with a signed report for each if it has a signing key."""

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from wepa_serve.bulk.pools import Gathered
from wepa_serve.bulk.results import DocumentResult
from wepa_serve.bulk.roster import Plan, Roster
from wepa_serve.cli.terminal import printable
from wepa_serve.reading import ReadOptions
from wepa_serve.reports import inputs
from wepa_serve.wording import TRACES_ONLY
from wepa_vllm import Detection, Span

if TYPE_CHECKING:
    from wepa_serve.reports.signing import Asked, Signer

_VERDICTS = {
    "watermarked": "watermarked",
    "not_found": "no watermark found",
    "too_little_text": "too little text to tell",
}
_POOL = "<pool>"  # stands for a source


def _matches(result: Detection) -> Iterator[str]:
    """Each key that matched, with its passages."""
    for key_id in result.key_ids:
        spans = [span for span in result.spans if span.key_id == key_id]
        best_name = result.key_name if key_id == result.key_id else None
        name = spans[0].key_name if spans else best_name
        yield f"key {key_id}" + (f' "{name}"' if name else "")
        if spans and spans[0].start is not None:
            yield "characters " + " ".join(f"{span.start}-{span.end}" for span in spans)


def _doubted(span: Span, content: Any) -> str:
    if span.start is None:
        return f"tokens {span.token_start}-{span.token_end}"
    return f'"{content[span.start : span.end]}" at {span.start}'


def _in_words(result: Detection, content: Any) -> str:
    p_value = f"{result.p_value:.2g}" if result.p_value else f"1e{result.log10_p_value:.0f}"
    facts = [f"p = {p_value}", f"{result.num_tokens} tokens", *_matches(result)]
    if result.tokenizer:
        facts.append(f"tokenizer {result.tokenizer}")
    if result.used_model:
        facts.append("with the model")
    traces = [note.text for note in result.notes if note.code == TRACES_ONLY]
    verdict = _VERDICTS[result.outcome] + (", traces only" if traces else "")
    parts = [f"{verdict} ({', '.join(facts)})", *traces]
    if result.doubted:
        words = ", ".join(_doubted(span, content) for span in result.doubted)
        parts.append(f"the model would hardly have written {words}")
    if result.undone:
        parts.append("undid " + ", ".join(result.undone))
    notes = [note.text for note in result.notes if note.code != TRACES_ONLY]
    return "; ".join(parts + notes)


@dataclass(frozen=True)
class Printer:
    as_json: bool
    how: ReadOptions
    signing: "tuple[Signer, Asked] | None"

    def _report(self, named: inputs.Named, result: Detection, has_own_prompt: bool) -> str | None:
        assert self.signing is not None
        signer, asked = self.signing
        asked = replace(asked, has_prompt=asked.has_prompt or has_own_prompt)
        return signer.sign(named, asdict(result), asked)

    def _print(self, line: str, fields: dict[str, Any], report: str | None) -> None:
        if self.as_json:
            print(json.dumps(fields | ({"report": report} if report else {}), default=str))
            return
        print(printable(line))
        if report:
            print(f"report: {report}")

    def document(self, tested: DocumentResult) -> None:
        document = tested.document
        result = tested.detection
        label = document.source + (f" ({document.id})" if document.id is not None else "")
        if result is None or tested.of_text is None:
            print(printable(f"wepa: {label}: {document.problem}"), file=sys.stderr)
            return
        report = None
        if self.signing:
            named = inputs.of_text(document.content) | inputs.place_in_file(document, self.how)
            # A reader's notes may repeat a file's column names, which a report must not hold.
            report = self._report(named, tested.of_text, document.prompt is not None)
        about = {"source": document.source} | ({"id": document.id} if self.how.id_field else {})
        self._print(
            f"{label}: {_in_words(result, document.content)}", about | asdict(result), report
        )

    def pool(self, roster: Roster, plan: Plan, texts: Gathered, result: Detection | None) -> None:
        label = _POOL + (f" ({roster.by} {plan.group})" if roster.by else "")
        if roster.by and len(roster.plans_of(plan.group)) > 1:
            label += f" in {', '.join(plan.named_fields)}"
        if result is None:
            print(printable(f"wepa: {label}: {texts.problem}"), file=sys.stderr)
            return
        report = None
        if self.signing:
            named = inputs.of_pooled_files(roster, plan, texts.origins, inputs.reading_of(self.how))
            report = self._report(named, result, texts.has_prompt)
        about = {
            "source": _POOL,
            "pooled_by": roster.by,
            "group": plan.group if roster.by else None,
            "fields": plan.named_fields,
            "texts": len(texts.pool.members),
        }
        self._print(f"{label}: {_in_words(result, None)}", about | asdict(result), report)
