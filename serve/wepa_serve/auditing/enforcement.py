"""Whether a server lets answers leave unmarked, and how many have."""

import asyncio
from dataclasses import replace
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from wepa_serve.auditing.answers import NOT_STATED, VARIETY_QUESTION, Request, Server
from wepa_serve.auditing.journal import Journal
from wepa_serve.auditing.routes import CHAT, Answer, Call
from wepa_vllm.internal.keys import KeyEntry, keyfile
from wepa_vllm.internal.models import ModelUnavailable

_ENTRY = "server"  # in the journal
_REQUESTS = "wepa:requests_total"
_OPT_OUTS: list[dict[str, Any]] = [{"watermarking": False}, {"vllm_xargs": {"wepa": False}}]
_FATES = "unmarked", "unknown", "marked", "refused"  # of a request, the worst first


async def _traffic(server: Server) -> dict[str, int] | None:
    """The server's own count of its requests since it started, by how they were marked."""
    try:
        metrics = (await server.connection.send("metrics")).text
        families = list(text_string_to_metric_families(metrics))
    except (ModelUnavailable, ValueError, LookupError):  # a gateway may hide the route
        return None
    counts: dict[str, int] = {}
    for sample in (each for family in families for each in family.samples):
        if sample.name == _REQUESTS and (status := sample.labels.get("status")):
            counts[status] = counts.get(status, 0) + round(sample.value)
    return counts or None


async def _probe(server: Server, key: KeyEntry, **settings: Any) -> Answer:
    call = Call(CHAT, VARIETY_QUESTION.call.body | settings)
    question = replace(VARIETY_QUESTION, call=call)
    return await server.answer(Request("probe", question, key, max_tokens=1))


def _fate(answer: Answer) -> str:
    if "failure" in answer:
        return "refused" if "explanation" in answer else "unknown"
    if answer["status"] == NOT_STATED:
        return "unknown"
    return "marked" if answer["status"] == "marked" else "unmarked"


async def _observed(server: Server, key: KeyEntry) -> dict[str, Any]:
    traffic = await _traffic(server)  # first, since the probes count as traffic
    facts = {
        "time": keyfile.now(),
        "traffic": traffic,
        "opt_outs": "unknown",
        "cold_requests": "unknown",
    }
    if "failure" in await _probe(server, key):
        return facts  # a refusal of the others would show nothing
    # A gateway may take out one way to opt out, and leave the other.
    opt_outs = [_fate(await _probe(server, key, **each)) for each in _OPT_OUTS]
    facts["opt_outs"] = min(opt_outs, key=_FATES.index)
    facts["cold_requests"] = _fate(await _probe(replace(server, sampling={}), key, temperature=0))
    return facts


def observe(server: Server, key: KeyEntry, journal: Journal, will_ask: bool) -> dict[str, Any]:
    """What held of the server while it gave an audit's answers.

    The traffic is that from before the audit's first request. A way round the mark that was open
    in any run of the audit stays in its record.
    """
    earlier: dict[str, Any] | None = journal.get(_ENTRY)
    if earlier and not will_ask:
        return earlier
    loop = server.connection.loop
    facts = asyncio.run_coroutine_threadsafe(_observed(server, key), loop).result()
    if earlier:
        ways = "opt_outs", "cold_requests"
        facts = earlier | {way: facts[way] for way in ways if earlier[way] != "unmarked"}
    journal.put(_ENTRY, facts)
    return facts
