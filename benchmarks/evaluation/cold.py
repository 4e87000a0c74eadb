"""What a least temperature costs in right answers, and what it gains in answers that are found."""

from typing import Any

from benchmarks.evaluation.bench import HALF_A_ROUND, Bench, Reader, tasks_for
from benchmarks.evaluation.writers import COOL, GREEDY
from testbed.large_model import EVEN_LANES
from wepa_serve.measuring.intervals import mean, share
from wepa_serve.measuring.quality import is_right

_WRITERS = {"0": GREEDY, "0.4": COOL, "0.7": EVEN_LANES}


def cold(bench: Bench) -> dict[str, Any]:
    results: dict[str, Any] = {}
    for temperature, writer in _WRITERS.items():
        maths = bench.answers(writer, "maths")
        right = [is_right(bench.text(each), each.task.answer or "") for each in maths]
        row = results[temperature] = {"right": share(right)}
        if writer is GREEDY:
            continue
        for kind, among in (("maths", tasks_for(Reader.PROMPT)), ("chat", HALF_A_ROUND)):
            some = bench.answers(writer, kind, among)
            row[f"{kind}, surprise"] = mean([each.surprise for each in some])
            for reader in (Reader.NONE, Reader.PROMPT):
                found = [bench.result(each, bench.text(each), reader).watermarked for each in some]
                row[f"{kind}, {reader}"] = share(found)
    return results
