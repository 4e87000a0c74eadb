"""The real engine, offline, with a tiny random model: each runner runs one plan of engines."""

import hashlib
import json
import os
import re
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM

from tests import tiny_model as tiny
from tests.engine.offline import INTERPRETED, SMALL, V1_OLDEST, V2_NEWEST, V2_OLDEST, Runner, drive
from tests.kernels.backends import sample
from tests.marking import context_key, key, vllm_key, written
from wepa_kernels.reference import contexts, noise, sampling, vllm_noise
from wepa_kernels.reference.siphash import siphash
from wepa_vllm import Detector, Key, keyfile, vllm_config
from wepa_vllm.detection.text.tokenizer import TextTokenizer
from wepa_vllm.key import entry_of
from wepa_vllm.keyfile import KeyEntry
from wepa_vllm.requests import SamplingRule, SubkeyTable


@dataclass(frozen=True)
class Coverage:
    """The slower cases that a runner takes."""

    runner: Runner
    features: bool = False  # constraints, opt-outs, the user's processors, and no key
    two_ranks: bool = False
    two_stages: bool = False  # pipeline parallelism
    drafts: str | None = None  # how speculation draws them
    refusals: tuple[str, ...] = ()


# For each engine that must not start: what its error says.
ADVICE = {
    "own watermark": "remove --watermark-config",
    "rejection method": "rejection_sample_method=synthetic accepts",
    "speculation on V1": "remove --speculative-config",
    "processed logprobs": "use raw_logprobs",
    "missing key": "cannot read key file",
    "damaged key": "not valid JSON",
    "empty variable": "WEPA_KEY_FILE is empty",
    "imported key": "only detects",
    "unknown version": "install vLLM 0.32 to 0.35",
    "untested, and changed": "differs in a part that the plugin wraps",
    "untested, and marking nothing": "the canary did not pass",
    "a kernel that cuts wrongly": "another token than the reference",
    "keyless worker": "set it on every node",
    "shut out": "add wepa to that list",
    "Rust front end": "unset VLLM_USE_RUST_FRONTEND",
    "external launcher": "under external_launcher",
    "pooling": "does not sample token by token",
}
V2_REFUSALS = ("own watermark", "rejection method")
V1_REFUSALS = tuple(name for name in ADVICE if name not in V2_REFUSALS)
COVERAGES = [
    Coverage(V1_OLDEST, features=True, two_ranks=True, two_stages=True, refusals=V1_REFUSALS),
    Coverage(V2_OLDEST, two_ranks=True, drafts="greedy", refusals=V2_REFUSALS),
    Coverage(
        V2_NEWEST, features=True, two_ranks=True, drafts="probabilistic", refusals=V2_REFUSALS
    ),
]
if os.environ.get("TEST_OTHER_VLLMS"):  # `make test-versions`
    COVERAGES = [
        Coverage(Runner(1, "0.33"), True, True, True, refusals=V1_REFUSALS),
        Coverage(Runner(2, "0.33"), True, True, True, "greedy", V2_REFUSALS),
        Coverage(Runner(2, "0.34"), True, True, True, "probabilistic", V2_REFUSALS),
    ]


def on(wanted=lambda coverage: True):
    """Run a test on the runners whose coverage is `wanted`."""
    chosen = [
        pytest.param(each, id=str(each.runner), marks=pytest.mark.xdist_group(str(each.runner)))
        for each in COVERAGES
        if wanted(each)
    ]
    assert chosen
    return pytest.mark.parametrize("coverage", chosen)


ACTIVE, TENANT = key(0), key(1, 512, 2)
TENANT_ARGS = {"extra_args": {"wepa_key": TENANT.id}}
CONTEXT = context_key(3)
CONTEXT_ARGS = {"extra_args": {"wepa_key": CONTEXT.id}}
MAIN = context_key(4, main_lane=True)
MAIN_ARGS = {"extra_args": {"wepa_key": MAIN.id}}
REASONING = {"reasoning_start_str": "<", "reasoning_end_str": "HHI"}
REASONING_END = [40, 40, 41]


def request(prompt_length, max_tokens=12, **settings):
    return list(range(5, 5 + prompt_length)), {
        "max_tokens": max_tokens,
        "ignore_eos": True,
    } | settings


# Their outputs cross a 32-token block at different steps, which forces preemption in a small cache.
SEEDED = [
    request(58, seed=7, temperature=0.8, top_p=0.9),
    request(27, seed=7, top_k=300, **TENANT_ARGS),
]
UNSEEDED = [request(28, n=2), request(26, **TENANT_ARGS)]
UNMARKED = [
    request(20, temperature=0),
    request(21, seed=1, extra_args={"wepa": False}),
    request(22, seed=2, watermarking=False),
]
MIXED = [UNSEEDED[0], UNMARKED[0], SEEDED[1], UNSEEDED[1], SEEDED[0]]
# Both kinds in one batch. The third has two tokens to choose from, so that its contexts repeat and
# its reasoning ends, and it is the first to be preempted.
TWO_TOKENS = [40, 41]
BOTH_KINDS = [
    request(50, 20, seed=5, top_p=0.95, **CONTEXT_ARGS),
    SEEDED[1],
    request(20, 30, seed=6, temperature=2.0, allowed_token_ids=TWO_TOKENS, **CONTEXT_ARGS),
    request(9, 20, seed=8, temperature=0.15, **CONTEXT_ARGS),  # so cool that drafts are accepted
]
# Under a key with a main lane. A prompt that ends its reasoning is followed by the answer.
NO_REASONING = [5, 6, *REASONING_END], request(0, 14, temperature=2.0, **MAIN_ARGS)[1]
SEEDED_IN_MAIN = NO_REASONING[0], NO_REASONING[1] | {"seed": 1}
REPEATS = [NO_REASONING] * 2 + [SEEDED_IN_MAIN] * 2 + [request(5, 14, temperature=2.0, **MAIN_ARGS)]
SO_FAR = " the Work or the Work and all of the Work"  # its last context is not new
CONTINUED = [
    (f"aHHI{SO_FAR}", request(0, 8, temperature=2.0, seed=n, **MAIN_ARGS)[1]) for n in (1, 2)
]
WITH_OPT_OUT = [
    request(27, 4, seed=7, top_k=300, **TENANT_ARGS),  # the start of SEEDED[1]
    request(21, 4, top_p=0.9, extra_args={"wepa": False}),
]
WITH_GREEDY = [*WITH_OPT_OUT, request(20, 4, temperature=0)]
# vLLM's own watermark. The runners share its settings between them, as they do their drafts.
OWN_WATERMARK = {
    "greedy": {"context_width": 2, "deduplicate_contexts": "all"},
    "probabilistic": {
        "algorithm": "dual_key_gumbel",
        "alpha": 0.4,
        "context_width": 5,
        "deduplicate_contexts": "none",
    },
}
NOISE_CASES = (
    [0, 42, 2**64 - 5],
    [[-1, -1, 7, 262_143][-width:] * (1 + width // 5) for width in range(1, 14)] + [[9] * 5],
    [*range(9), 151_935, 2**31 - 1],
)
CONSTRAINED = [
    request(9, 12, ignore_eos=False, structured_outputs={"regex": "[a-z ]{200}"}),
    request(9, 8, seed=3, logit_bias={"40": 30, "41": 30, "42": 30}, bad_words=["H"]),
    request(9, 6, ignore_eos=False, logit_bias={"0": 100}, min_tokens=4),
    request(9, 5, logit_bias={"40": 100}, stop=["HH"]),
    request(9, 8, logit_bias={str(n): 12 for n in range(60, 90)}, repetition_penalty=9.0),
    request(9, 4, seed=4, temperature=0.7, min_p=0.5, logprobs=1),
]


@pytest.fixture(scope="module")
def plan(tiny_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    keyfile.create(
        folder / "keys.json", *map(entry_of, (ACTIVE, TENANT, CONTEXT, MAIN, vllm_key()))
    )
    vllm_key().save(folder / "imported.json")
    CONTEXT.save(folder / "context.json")
    revoked = replace(entry_of(CONTEXT), revoked=keyfile.now())
    keyfile.create(folder / "revoked.json", entry_of(ACTIVE), revoked)
    (folder / "damaged.json").write_text("{")
    draft = {
        "model": tiny.build(folder / "draft", seed=1),
        "method": "draft_model",
        "num_speculative_tokens": 2,
    }

    def part(batches=None, env=None, **engine):
        keyed = {"WEPA_KEY_FILE": folder / "keys.json"} if env is None else env
        return {
            "env": keyed,
            "engine": SMALL | {"model": tiny_model, "reasoning_config": REASONING} | engine,
            "batches": batches or {},
        }

    keyed = part()["env"]
    untested = part({"seeded": SEEDED}, keyed | {"WEPA_ALLOW_UNTESTED_VLLM": "1"})
    untested |= {"pretend_version": "0.99.0"}
    refused = {
        "untested, and changed": untested | {"altered": "signature"},
        "untested, and marking nothing": untested | {"altered": "marking"},
        "a kernel that cuts wrongly": part() | {"altered": "cuts"},
        "own watermark": part(watermark_config={"key": 1}),
        "rejection method": part(
            speculative_config=draft
            | {"rejection_sample_method": "synthetic", "synthetic_acceptance_rates": [0.5, 0.5]}
        ),
        "speculation on V1": part(
            speculative_config={"method": "ngram", "num_speculative_tokens": 2}
        ),
        "processed logprobs": part(logprobs_mode="processed_logprobs"),
        "missing key": part(env={"WEPA_KEY_FILE": folder / "none.json"}),
        "damaged key": part(env={"WEPA_KEY_FILE": folder / "damaged.json"}),
        "imported key": part(env={"WEPA_KEY_FILE": folder / "imported.json"}),
        "empty variable": part(env={"WEPA_KEY_FILE": ""}),
        "unknown version": part() | {"pretend_version": "0.99.0"},
        "keyless worker": part(env={}, additional_config={"wepa": True}),
        "shut out": part(env=keyed | {"VLLM_PLUGINS": "other"}),
        "Rust front end": part(env=keyed | {"VLLM_USE_RUST_FRONTEND": "1"}),
        "external launcher": part(
            env=keyed | {"RANK": "0", "LOCAL_RANK": "0"},
            distributed_executor_backend="external_launcher",
            tensor_parallel_size=2,
        ),
        "pooling": part(runner="pooling"),
    }

    def for_coverage(coverage):
        v1 = coverage.runner.generation == 1
        repeated = [request(10, 4)] * 2 + [request(10, 4, n=8 if v1 else 2)]
        alone = {"alone 0": SEEDED[:1], "alone 1": SEEDED[1:], "repeated": repeated}
        alone |= {"repeats": REPEATS, "continued": CONTINUED}
        alone["scored"] = [
            request(6, 1, prompt_logprobs=1),
            request(60, 1),
            request(5, 1, prompt_logprobs=2),
        ]
        kinds = {"both kinds": BOTH_KINDS}
        continued = {"continued": CONTINUED}
        parts = {
            "plain": part(alone),
            "stressed": part(
                {"mixed": MIXED, "again": repeated[:1], "cached": SEEDED[:1]} | kinds | continued,
                max_num_seqs=3,
                max_num_batched_tokens=24,
                num_gpu_blocks_override=5,
                enable_prefix_caching=True,
                async_scheduling=True,
            ),
        }
        if coverage.features:
            more = {
                "constrained": CONSTRAINED,
                "unmarked": UNMARKED,
                "bad": [request(5, extra_args={"wepa": "no"})],
                "imported": [request(5, extra_args={"wepa_key": vllm_key().id})],
                "ban": [request(9, extra_args={"ban_odd": 1})],
            }
            parts["plain"] = part(alone | more, logits_processors=["banning:BanOdd"])
            parts["no key"] = part({"unmarked": UNMARKED}, env={})
            on_gpu = part(kinds | {"opted out too": WITH_OPT_OUT, "greedy too": WITH_GREEDY})
            parts["as on a GPU"] = on_gpu | {"stand_in": True, "altered": "small mirror"}
        ranks = keyed | {"VLLM_CPU_OMP_THREADS_BIND": "0|1"}
        if coverage.two_ranks:
            parts["two ranks"] = part(
                {"mixed": SEEDED + UNSEEDED[:1]} | kinds, ranks, tensor_parallel_size=2
            )
        if coverage.two_stages:
            parts["two stages"] = part(
                {"mixed": SEEDED + UNSEEDED[:1]} | kinds, ranks, pipeline_parallel_size=2
            )
        if v1:
            parts["untested"] = untested
            under_context = untested["env"] | {"WEPA_KEY_FILE": folder / "context.json"}
            parts["untested, context"] = untested | {"env": under_context, "batches": {}}
        else:  # only runner V2 has vLLM's own watermark
            own = {"key": 2**64 - 5} | OWN_WATERMARK[coverage.drafts]
            parts["its own"] = part({"marked": [request(9, 24)]}, {}, watermark_config=own)
            parts["revoked"] = part(env={"WEPA_KEY_FILE": folder / "revoked.json"})
            parts["noise"] = {"noise": NOISE_CASES}
        if coverage.drafts:
            batch = [*SEEDED, UNSEEDED[1], request(9, 6, seed=1, temperature=0.05)]
            drafting = draft | {"draft_sample_method": coverage.drafts}
            parts["speculative"] = part(
                {"mixed": batch} | kinds | continued, speculative_config=drafting
            )
            altered = "small mirror" if coverage.features else "dense table"
            parts["speculative"] |= {"altered": altered}
        return parts | {name: refused[name] for name in coverage.refusals}

    return for_coverage


@pytest.fixture(scope="module")
def run_once(plan, tmp_path_factory):
    @cache
    def run(coverage):
        try:
            parts = plan(coverage)
            # Triton decides at import whether it interprets, so this takes a process of its own.
            apart = {name: parts.pop(name) for name in {"as on a GPU"} & parts.keys()}
            ran = drive(coverage.runner, parts, tmp_path_factory.mktemp("run"))
            if apart:
                ran |= drive(coverage.runner, apart, tmp_path_factory.mktemp("run"), INTERPRETED)
            return ran
        except AssertionError as error:  # kept, or each test would run the plan again
            return error

    return run


@pytest.fixture
def ran(run_once, coverage):
    if isinstance(result := run_once(coverage), AssertionError):
        raise result
    return result


def tokens(outputs):
    return [output["tokens"] for output in outputs]


def matches(outputs, keys=(ACTIVE, TENANT)):
    return [found.key_id for found in Detector(keys).detect(tokens(outputs))]


def seeded_nonce(prompt, given):
    digest = hashlib.sha256(b"%d " % given["seed"] + np.array(prompt, "<i8").tobytes())
    return digest.hexdigest()[:32].encode()


def rule_of(given):
    return SamplingRule(**{name: given[name] for name in vars(SamplingRule()) if name in given})


def alone(ran):
    return tokens(ran["plain"]["alone 0"] + ran["plain"]["alone 1"])


@on()
def test_marked_text_is_found_and_other_text_and_keys_are_not(ran, coverage):
    plain = ran["plain"]
    assert plain["version"][:4] == coverage.runner.vllm
    assert plain["kernels"] == (["cpu"] if coverage.runner.generation == 1 else ["triton"])
    assert matches(plain["alone 0"] + plain["alone 1"]) == [ACTIVE.id, TENANT.id]
    assert matches(plain["alone 0"] + plain["alone 1"], key(2)) == [None] * 2
    assert matches(ran["stressed"]["mixed"][2:3]) == [None]  # the greedy request


@on()
def test_a_seed_gives_the_tokens_of_the_reference_on_every_runner(ran, tiny_model):
    automata = [entry_of(each).automaton for each in (ACTIVE, TENANT)]
    model, table = AutoModelForCausalLM.from_pretrained(tiny_model), SubkeyTable(automata)
    for ring, (prompt, given), output in zip(automata, SEEDED, alone(ran), strict=True):
        settings = np.array([table.request(ring, seeded_nonce(prompt, given), rule_of(given))])
        logits = model(torch.tensor([prompt + output])).logits[0, len(prompt) - 1 : -1].detach()
        chosen = sample("reference", logits.numpy(), settings, table.subkeys, range(12), [0] * 12)
        assert output == chosen.argmax(1).tolist()


@on()
def test_context_keys_give_the_tokens_of_the_reference_however_the_engine_runs(ran, tiny_model):
    model = AutoModelForCausalLM.from_pretrained(tiny_model)
    outputs = tokens(ran["stressed"]["both kinds"])
    for index in (0, 2, 3):
        (prompt, given), output = BOTH_KINDS[index], outputs[index]
        logits = model(torch.tensor([prompt + output])).logits[0, len(prompt) - 1 : -1].detach()
        if allowed := given.get("allowed_token_ids"):
            logits[:, np.setdiff1d(range(tiny.VOCABULARY), allowed)] = -np.inf
        how = seeded_nonce(prompt, given), rule_of(given), REASONING_END
        chosen = written(CONTEXT, logits.numpy(), *how, kernels=(contexts.fill, sampling.sample))
        assert output == chosen.tolist()
    assert outputs[1] == alone(ran)[1]
    assert "HHI" in ran["stressed"]["both kinds"][2]["text"][:16]
    assert matches(ran["stressed"]["both kinds"][:2], [TENANT, CONTEXT]) == [CONTEXT.id, TENANT.id]

    totals = ran["stressed"]["metrics"]
    assert totals["both kinds"]["vllm:num_preemptions"] > totals["cached"]["vllm:num_preemptions"]
    others = [name for name in ran if name != "stressed" and "both kinds" in ran[name]]
    assert others
    for name in others:
        assert tokens(ran[name]["both kinds"]) == outputs, name


@on(lambda coverage: coverage.runner.generation == 2)
def test_the_copy_of_the_outputs_is_there_before_vllm_sizes_its_cache(ran):
    slots, longest = SMALL["max_num_seqs"], SMALL["max_model_len"]
    assert ran["plain"]["bytes made with the model"] == 4 * slots * (longest + 2)


@on(lambda coverage: coverage.drafts)
def test_the_copy_of_the_outputs_is_bounded_and_only_where_it_is_used(ran, coverage):
    """Another test finds that these engines give the same tokens as all others."""
    progress = 4 * SMALL["max_num_seqs"] * 2
    of_tokens = ran["speculative"]["bytes made with the model"] - progress
    assert of_tokens == (320 if coverage.features else 0)  # a small bound, or vLLM's dense table
    assert ran["revoked"]["bytes made with the model"] == 0


@on(lambda coverage: coverage.features and coverage.runner.generation == 2)
def test_on_a_gpu_a_batch_with_opted_out_rows_meets_only_kernels_that_were_warmed_up(ran):
    on_gpu = ran["as on a GPU"]
    marked, mixed = on_gpu["seen"]["both kinds"], on_gpu["seen"]["opted out too"]
    assert (marked["warm draws"] > 0, "cold draws" in marked) == (True, False)
    assert (mixed["fused draws"], "cuts" in mixed, "cold draws" in mixed) == (4, False, False)
    assert tokens(on_gpu["opted out too"])[0] == alone(ran)[1][:4]
    assert "fused draws" not in on_gpu["seen"]["greedy too"]  # it would draw that row at random


@on(lambda coverage: coverage.features)
def test_on_a_gpu_the_engine_starts_and_no_step_waits_for_the_device(ran):
    on_gpu = ran["as on a GPU"]
    assert on_gpu.get("error") is None
    assert on_gpu["kernels"] == ["triton"]
    assert tokens(on_gpu["both kinds"]) == tokens(ran["stressed"]["both kinds"])
    assert on_gpu["seen"]["both kinds"]["launches"] > 0
    assert "waits" not in on_gpu["seen"]["both kinds"]


@on(lambda coverage: coverage.runner.generation == 2)
def test_our_noise_function_for_imported_keys_is_vllms_bit_for_bit(ran):
    numbers, contexts, ids = NOISE_CASES
    ours = []
    for number in numbers:
        one, two = (vllm_key(number, algorithm=name) for name in ("gumbel", "dual_key_gumbel"))
        for words in (*entry_of(one).automaton.philox_keys, *entry_of(two).automaton.philox_keys):
            for context in contexts:
                (found,) = vllm_noise.words(
                    words, np.array([context]).astype("u4"), np.array([ids])
                )
                ours.append((((found >> 8) + 1) / (2**24 + 1)).astype(np.float32).tolist())
    assert ours == ran["noise"]


@on(lambda coverage: coverage.runner.generation == 2)
def test_text_that_vllm_marked_by_itself_is_found(ran, coverage):
    right, wrong = (
        Key(KeyEntry(vllm_config.parse(json.dumps(config).encode())))
        for config in ({"key": 2**64 - n} | OWN_WATERMARK[coverage.drafts] for n in (5, 6))
    )
    assert matches(ran["its own"]["marked"], right) == [right.id]
    assert matches(ran["its own"]["marked"], wrong) == [None]


@on(lambda coverage: coverage.features)
def test_a_request_cannot_mark_with_an_imported_key(ran):
    assert "only detects" in ran["plain"]["imported"]["error"]


@on()
def test_a_busy_engine_changes_nothing(ran):
    stressed = ran["stressed"]
    assert stressed["async"]
    assert stressed["metrics"]["mixed"]["vllm:num_preemptions"] > 0
    assert stressed["metrics"]["cached"]["vllm:prefix_cache_hits"] > 0
    assert tokens(stressed["cached"]) == alone(ran)[:1]
    mixed = tokens(stressed["mixed"])
    assert [mixed[5], mixed[3]] == alone(ran)
    assert matches(stressed["mixed"]) == [
        ACTIVE.id,
        ACTIVE.id,
        None,
        TENANT.id,
        TENANT.id,
        ACTIVE.id,
    ]


@on(lambda coverage: coverage.two_ranks)
def test_tensor_parallel_ranks_agree(ran):
    """Had a rank picked another token, its half of the model would have changed the seeded text."""
    mixed = ran["two ranks"]["mixed"]
    assert tokens(mixed[:2]) == alone(ran)
    assert matches(mixed[2:]) == [ACTIVE.id] * 2


@on(lambda coverage: coverage.two_stages)
def test_pipeline_stages_change_nothing(ran):
    assert (ran["two stages"]["markers"], ran["two ranks"]["markers"]) == (1, 2)
    mixed = ran["two stages"]["mixed"]
    assert tokens(mixed[:2]) == alone(ran)
    assert matches(mixed[2:]) == [ACTIVE.id] * 2


@on(lambda coverage: coverage.runner.generation == 1)
def test_an_untested_vllm_serves_by_choice_once_its_canary_has_passed(ran):
    assert tokens(ran["untested"]["seeded"]) == alone(ran)
    assert "error" not in ran["untested, context"]


@on()
def test_vllm_neither_cuts_nor_draws_for_marked_requests(ran, coverage):
    seen = ran["plain"]["seen"]
    assert seen["alone 0"] == seen["alone 1"] == {}
    assert not coverage.features or seen["unmarked"]["draws"] > 0


@on()
def test_prompt_logprobs_cost_other_prompts_nothing_and_come_in_small_chunks(
    ran, coverage, tiny_model
):
    first, other, second = ran["plain"]["scored"]
    prompt, _ = request(6)
    logits = AutoModelForCausalLM.from_pretrained(tiny_model)(torch.tensor([prompt])).logits[0]
    expected = logits.log_softmax(-1)[range(5), prompt[1:]].tolist()
    assert first["prompt_logprobs"] == pytest.approx(expected, abs=1e-2)
    assert second["prompt_logprobs"] == pytest.approx(expected[:4], abs=1e-2)
    assert other["prompt_logprobs"] is None
    seen = ran["plain"]["seen"]["scored"]
    assert coverage.runner.generation == 1 or (seen["prompt_rows"], seen["prompt_chunks"]) == (
        11,
        3,
    )


@on(lambda coverage: coverage.drafts)
def test_speculation_keeps_every_token(ran):
    speculative = ran["speculative"]
    assert tokens(speculative["mixed"][:2]) == alone(ran)
    assert matches(speculative["mixed"][2:3]) == [TENANT.id]
    accepted = [
        each["vllm:spec_decode_num_accepted_tokens"] for each in speculative["metrics"].values()
    ]
    assert 0 < accepted[0] < accepted[1]  # the second batch has context keys


@on()
def test_samples_repeats_and_restarts_start_independently(ran):
    answers = tokens(ran["plain"]["repeated"] + ran["stressed"]["again"])
    # One pair may meet by chance, as there are only 4096 starts.
    assert len(set(map(tuple, answers))) >= len(answers) - 1 >= 4
    assert answers[0] != answers[-1]


@on(lambda coverage: coverage.features)
def test_greedy_and_opted_out_requests_are_as_without_a_key(ran):
    assert ran["plain"]["unmarked"] == ran["no key"]["unmarked"]
    assert matches(ran["plain"]["unmarked"]) == [None] * 3
    assert ran["no key"]["kernels"] == []


@on(lambda coverage: coverage.features)
def test_constraints_hold(ran):
    structured, biased, at_least, stopped, penalised, _ = ran["plain"]["constrained"]
    assert re.fullmatch("[a-z ]+", structured["text"])
    assert Detector(ACTIVE).detect([structured["tokens"]], alpha=0.01)[0].watermarked
    assert set(biased["text"]) <= {"I", "J"}
    assert len(at_least["tokens"]) == 5
    assert stopped["tokens"] == [40, 40]
    assert len(set(penalised["tokens"])) == 8


@on(lambda coverage: coverage.features)
def test_logprobs_are_the_models_own(ran, tiny_model):
    output, (prompt, _) = ran["plain"]["constrained"][-1], CONSTRAINED[-1]
    with torch.no_grad():
        logits = AutoModelForCausalLM.from_pretrained(tiny_model)(
            torch.tensor([prompt + output["tokens"]])
        ).logits
    expected = logits[0, len(prompt) - 1 : -1].log_softmax(-1)[range(4), output["tokens"]]
    assert output["logprobs"] == pytest.approx(expected.tolist(), abs=1e-2)
    best = logits[0, len(prompt) - 1 : -1].log_softmax(-1).max(-1).values
    assert (((expected - best) / 0.7).exp() >= 0.5).all()  # min-p held, after temperature


@on(lambda coverage: coverage.features)
def test_the_users_processors_run_first_even_after_a_bad_request(ran):
    assert "must be true or false" in ran["plain"]["bad"]["error"]
    assert all(token % 2 == 0 for token in ran["plain"]["ban"][0]["tokens"])
    assert matches(ran["plain"]["ban"]) == [ACTIVE.id]


@on()
def test_an_engine_that_cannot_mark_does_not_start(ran, coverage):
    for name in coverage.refusals:
        assert ADVICE[name] in ran[name].get("error", "it started"), name


def noise_in_lanes(answer, start):
    """[tokens from `start` on, lanes] the u of each under MAIN. A marked one has a high u."""
    secret = entry_of(MAIN).automaton.siphash_key.tolist()

    def u(place, lane):
        subkey = siphash(secret, [lane, *contexts.next_state(answer[:place])])
        return (
            noise.words(np.array(subkey, "u4")[:, None], np.array([answer[place]])).item() / 2**32
        )

    return np.array([[u(place, lane) for lane in range(4)] for place in range(start, len(answer))])


@on()
def test_a_repeated_prompt_and_reasoning_take_the_spare_lanes(ran):
    outputs = tokens(ran["plain"]["repeats"])
    lanes = [(noise_in_lanes(each, 8) > 0.97).sum(axis=0).argmax() for each in outputs]
    assert lanes == [0, 1, 0, 0, 3]
    assert outputs[2] == outputs[3]


@on()
def test_a_continued_answer_is_marked_from_its_first_token(ran, coverage, tiny_model):
    so_far = TextTokenizer(tiny_model).ids(SO_FAR)
    outputs = tokens(ran["plain"]["continued"])
    found = np.array([noise_in_lanes(so_far + each, len(so_far))[:, 0] for each in outputs])
    assert (found[:, 0] > 0.97).all()
    assert (found > 0.97).mean() > 0.8
    for name in ("stressed", "speculative") if coverage.drafts else ("stressed",):
        assert tokens(ran[name]["continued"]) == outputs
