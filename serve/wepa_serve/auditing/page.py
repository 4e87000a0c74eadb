"""audit.html: one file, with no script and nothing to fetch."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from itertools import cycle
from string import Template
from typing import Any

from wepa_serve.auditing import plots
from wepa_serve.auditing.advice import shown
from wepa_serve.auditing.comparison import SIGNS
from wepa_serve.auditing.figures import LEGAL_LENGTH, READERS
from wepa_serve.auditing.phrases import Key, label, percent
from wepa_serve.auditing.questions import GROUPS
from wepa_serve.auditing.texts import TEXT
from wepa_serve.measuring.intervals import Figure


def _figure(figure: Figure | None, form: str = ".0%") -> str:
    if figure is None:
        return "not measured"
    value = percent(figure["value"]) if form == ".0%" else format(figure["value"], form)
    return f"{value} ({figure['low']:{form}} to {figure['high']:{form}})"


def _counted(figure: Figure | None, form: str = ".0%") -> str:
    return f"{_figure(figure, form)} of {figure['n']}" if figure else _figure(None)


def _table(rows: Iterable[Sequence[object]], head: Sequence[str] = ()) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in rows)
    return f'<div class="wide"><table>{row(head, "th") if head else ""}{body}</table></div>'


def _variety(variety: dict[str, int] | None) -> str:
    return f"{variety['different']} of {variety['of']}" if variety else "not measured"


def _of_key(key: Key) -> dict[str, object]:
    facts = {
        "Id and parameters": f"{key['id']}: {key['parameters']}",
        "Answers": key["answers"],
        "Replies with no text, which are left out": key["without_text"],
        "The server said": ", ".join(f"{status}: {n}" for status, n in key["server_said"].items()),
        "Median tokens in an answer": _figure(key["tokens"], ".0f"),
        "Median entropy, nats a token": _figure(key["entropy_nats_per_token"], ".2f"),
        "Answers that tokenize back to their ids": _figure(key["tokenize_back"]),
        "Different answers to one prompt": _variety(key["variety"]),
    }
    for reader, words in READERS.items():
        length = key["length_for_95_percent"][reader]
        facts[f"Answers of {LEGAL_LENGTH} tokens or more that are found, {words}"] = _counted(
            key["long_answers"][reader]
        )
        facts[f"Length from which 95% can be promised, {words}"] = (
            f"{length} tokens" if length else "none on this evidence"
        )
    for reader, words in READERS.items():
        facts[f"Tests under other keys that match, {words}"] = _counted(
            key["other_keys_match"][reader], ".2%"
        )
        if matches := (key["matches_on_unmarked"] or {}).get(reader):
            facts[f"Unmarked answers that match, {words}"] = _counted(matches)
    return facts


def _by_key_and_reader(keys: list[Key], rows: list[dict[str, Any]]) -> str:
    """`rows` has, for each key, the shares by the name of their row."""
    names = dict.fromkeys(name for of_key in rows for name in of_key)
    cells = (
        [name, *(_counted(of_key.get(name, {}).get(r)) for of_key in rows for r in READERS)]
        for name in names
    )
    return _table(
        cells, ["", *(f"{label(k)}, {words}" for k in keys for words in READERS.values())]
    )


def _plotted(key: Key) -> dict[str, Any]:
    return {f"{length} tokens": each for length, each in key["by_length"].items()} | key["by_form"]


def _grouped(key: Key) -> dict[str, Any]:
    parts = {"whole": "whole", str(LEGAL_LENGTH): f"first {LEGAL_LENGTH} tokens"}
    return {
        f"{name} {group}, {words}": shares[part]
        for name in (GROUPS if list(key["by_kind"]) == [TEXT] else (*GROUPS, "kind"))
        for group, shares in key[f"by_{name}"].items()
        for part, words in parts.items()
        if any(shares[part].values())
    }


def _groups(keys: list[Key]) -> str:
    rows = list(map(_grouped, keys))
    heading = "<h2>Answers found, by task, language and kind</h2>"
    return heading + _by_key_and_reader(keys, rows) if any(rows) else ""


def _quality(keys: list[Key]) -> str:
    rows = []
    for key in keys:
        for sign, each in (key["quality"] or {}).items():
            if each:
                gap = {name: shown(sign, value) for name, value in each["difference"].items()}
                sides = (shown(sign, each[side]) for side in ("marked", "unmarked"))
                interval = f"{gap['value']} ({gap['low']} to {gap['high']})"
                counts = (each["difference"][name] for name in ("n", "prompts"))
                rows.append([label(key), SIGNS[sign], *sides, interval, *counts])
    head = ["key", "", "marked", "unmarked", "difference", "pairs", "prompts"]
    return _table(rows, head) if rows else "<p>It was not compared.</p>"


def _record(audit: dict[str, Any]) -> str:
    settings = audit["settings"]
    prompts = settings["prompts"]
    sampling = ", ".join(f"{name} {value}" for name, value in settings["sampling"].items())
    unmarked = audit["unmarked"]
    deciding = "each request" if audit["sample"]["is_logged"] else "the server"
    unused = sum(each["count"] for each in audit["unused"])
    facts = {
        "Server": settings["url"],
        "Server of the unmarked answers": settings.get("unmarked_url") or "the same",
        "Keys that each test tried": ", ".join(audit["keys_tested"]),
        "Model": settings["model"],
        "Tokenizer": settings["tokenizer"],
        "Sampling": f"{sampling}; all else as {deciding} has it"
        if sampling
        else "as each request has it",
        "Prompts": f"{prompts['count']}, {prompts['source']}; SHA-256 {prompts['sha256']}",
        "Alpha, the rate of false matches allowed": settings["alpha"],
        "Unmarked answers": unmarked.get("refused")
        or f"{unmarked['answers']}; different ones to one prompt: {_variety(unmarked['variety'])}",
        "Versions": ", ".join(f"{name} {each}" for name, each in audit["versions"].items()),
        "Time": f"{audit['began']} to {audit['date']}",
        "Inputs that could not be used": f"{unused}, as named at the top" if unused else "none",
    }
    return _table(facts.items())


def _conclusion(conclusion: dict[str, Any]) -> str:
    headline, *others = map(escape, conclusion["statements"])
    return f"<p><b>{headline}</b></p>" + "".join(f"<p>{each}</p>" for each in others)


def render(audit: dict[str, Any]) -> str:
    keys = audit["keys"]
    coloured = list(zip(keys, cycle(plots.COLOURS), strict=False))

    def series(part: str) -> list[plots.Series]:
        return [
            plots.Series(colour, reader == "model", {n: s[reader] for n, s in key[part].items()})
            for key, colour in coloured
            for reader in READERS
        ]

    facts = list(map(_of_key, keys))
    legend = (f'<span style="color: {c}"><b>{escape(label(key))}</b></span>' for key, c in coloured)
    heading = (
        f"How well the answers of {audit['settings']['model']} can be found, {audit['date'][:10]}"
    )
    return Template(files(__package__).joinpath("page.html").read_text("utf-8")).substitute(
        heading=escape(heading),
        conclusion=_conclusion(audit["conclusion"]),
        by_length=plots.by_length(series("by_length")),
        by_form=plots.by_form(series("by_form")),
        legend="".join(legend),
        keys=_table(
            ([n, *(each.get(n, "") for each in facts)] for n in facts[0]), ["", *map(label, keys)]
        ),
        figures=_by_key_and_reader(keys, list(map(_plotted, keys))),
        groups=_groups(keys),
        quality=_quality(keys),
        record=_record(audit),
        advice="".join(f"<li>{escape(each)}</li>" for each in audit["advice"]),
    )
