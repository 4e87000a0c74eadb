"""Seeded keys, and marked text without a model."""

import hashlib
import re
from pathlib import Path

import numpy as np

from wepa_kernels.cpu import vllm_noise
from wepa_kernels.cpu.claims import Claims
from wepa_kernels.cpu.contexts import fill
from wepa_kernels.cpu.sampling import sample
from wepa_kernels.layout import NO_TOKEN, History, marker_table
from wepa_vllm import Key
from wepa_vllm.automata.context import Context
from wepa_vllm.automata.imported import Imported
from wepa_vllm.automata.shapes import ContextShape, RingShape, VllmShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.common.control import UNLIMITED
from wepa_vllm.detection.common.view import TOP, ModelView
from wepa_vllm.detection.evidence import kinds
from wepa_vllm.detection.evidence.context.claiming import claimed
from wepa_vllm.detection.evidence.context.compositions import of_a_text
from wepa_vllm.detection.evidence.ring import prior
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.traits import Trait
from wepa_vllm.key import entry_of
from wepa_vllm.keyfile import KeyEntry
from wepa_vllm.requests import Occasion, SamplingRule, SubkeyTable

FIXTURES = Path(__file__).parent / "fixtures"
PROSE = " ".join((Path(__file__).parents[1] / "LICENSE").read_text().split())
# Plain prose, long enough that a miss says something
STORY = (
    "The ferry left the harbour a little after nine. The gulls followed it as far as the buoy, "
    "and then they turned back. Most passengers stayed below, where coffee was being poured into "
    "paper cups, but an elderly surveyor remained at the rail with her binoculars. She had mapped"
    " these islands forty years earlier, before the storms rearranged their beaches, and wanted "
    "to learn whether anything still matched her drawings. A deckhand warned her about the spray."
    " She thanked him politely, buttoned her coat, and kept looking. Around noon the wind "
    "dropped, leaving the water glassy enough to reflect every cloud. Seals surfaced beside the "
    "hull, stared without much interest, and vanished again. When the lighthouse finally "
    "appeared, she noticed that someone had painted it yellow, which struck her as cheerful and "
    "entirely wrong. Behind it stood a row of holiday cottages where she remembered only heather "
    "and sheep. The captain announced their arrival twice, because the loudspeaker crackled, and "
    "families began gathering bicycles, dogs and sleepy children. Nobody was waiting for her on "
    "the pier. She found a bench near the ticket office, unfolded her oldest chart, sharpened a "
    "pencil with her pocket knife, and started correcting the coastline while the tide crept "
    "quietly over the stones."
)
# For child processes: these tests' own interpreter setting would put them on the Triton path.
NATIVE = {"TRITON_INTERPRET": "0"}
# For engines: a fork and no worker process, which start faster, and no claim on all cores.
LEAN = NATIVE | {
    "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
    "TEST_FORK_ENGINES": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
}


def key(seed=0, states=4096, degree=1, bits=None):
    return Key(hashlib.sha256(b"test %d" % seed).digest(), states, degree, bits)


def context_key(seed=0, lanes=4, main_lane=None):
    secret = hashlib.sha256(b"test %d" % seed).digest()
    return Key(KeyEntry(Context(secret, ContextShape(lanes, main_lane))))


def vllm_key(number=2**63 + 12345, **shape):
    return Key(KeyEntry(Imported(number.to_bytes(8, "big"), VllmShape(**shape))))


def _as_vllm_writes(key, logits, nonce, rule):
    """vLLM's rule at its defaults, with 24 bits of our noise function. The cuts are left out."""
    rng = np.random.default_rng(list(nonce))
    width = key.shape.context_width
    tokens, seen = [NO_TOKEN] * width, set()
    for row in logits:
        (ids,) = np.isfinite(row).nonzero()
        before = tuple(tokens[-width:])
        second = key.shape.has_two_keys and rng.random() < key.shape.alpha
        words = vllm_noise.words(key.philox_keys[int(second)], np.array([before], "u4"), ids[None])
        uniform = rng.random(len(ids)) if before in seen else ((words[0] >> 8) + 1) / (2**24 + 1)
        seen.add(before)
        tokens.append(ids[np.argmax(row[ids] / rule.temperature - np.log(-np.log(uniform)))])
    return np.array(tokens[width:])


def written(key, logits, nonce, rule, marker=(), kernels=(fill, sample), **occasion):
    """The tokens that the product's sampler draws, one after another, from these rows of logits."""
    fill, sample = kernels
    key = entry_of(key).automaton if isinstance(key, Key) else key
    if isinstance(key, Imported):
        return _as_vllm_writes(key, logits, nonce, rule)
    table = SubkeyTable([key], rows=1)
    requests = np.array([table.request(key, nonce, rule, occasion=Occasion(**occasion))])
    slots = np.zeros(1, np.int64)
    tokens = np.zeros((1, 1 + len(logits)), np.int32)
    no_drafts = np.zeros(1, np.int32)
    history = History(tokens, no_drafts, no_drafts, marker_table([marker] if marker else []))
    for position, row in enumerate(logits.astype(np.float32)):
        fill(table.subkeys, requests, slots, slots + position, history)
        sample(row[None], requests, slots, slots + position, table.subkeys)
        tokens[0, 1 + position] = row.argmax()
    return tokens[0, 1:].astype(np.int64)


def entry(*seed_and_shape, **shape):
    return entry_of(key(*seed_and_shape, **shape))


def automaton(*seed_and_shape, **shape):
    return entry(*seed_and_shape, **shape).automaton


def marked(key, length, nonce=0, pool=range(2000, 3000), choices=20, **occasion):
    """The product's sampler, choosing evenly among `choices` tokens of `pool` at each step."""
    rng, pool = np.random.default_rng(nonce), np.array(pool)
    logits = np.full((length, pool.max() + 1), -np.inf, np.float32)
    for row in logits:
        row[rng.choice(pool, choices, replace=False)] = 0
    return written(key, logits, b"%d" % nonce, SamplingRule(), **occasion).tolist()


class Writer:
    """Marked strings of whole words, which tokenize back to the same ids."""

    def __init__(self, tokenizer):
        self.tokenizer = tokenizer
        self.words = [
            n for n in range(1000, 5000) if re.fullmatch(" [a-z]{3,}", tokenizer.decode([n]))
        ]

    def __call__(self, key, length, nonce=0, **options):
        return self.tokenizer.decode(marked(key, length, nonce, self.words, **options))

    def prose(self, key, length, nonce=0, choices=20):
        """With sentences and paragraphs: some positions offer only a full stop or a line end."""
        stop, newline = self.tokenizer.encode(".\n").ids
        capitals = [
            n
            for n in range(1000, 20_000)
            if re.fullmatch(" ?[A-Z][a-z]{3,}", self.tokenizer.decode([n]))
        ]
        spaced = [n for n in capitals if self.tokenizer.decode([n])[0] == " "]
        pools = {"word": self.words, "sentence": spaced, "line": sorted({*capitals} - {*spaced})}
        drawn = {kind: marked(key, length, nonce, pool, choices) for kind, pool in pools.items()}
        sentence = ["word"] * 11 + [stop]
        plan = ["line", *sentence, *["sentence", *sentence] * 2, newline, newline]
        kinds = (plan[position % len(plan)] for position in range(length))
        return self.tokenizer.decode(
            [drawn[k][n] if k in drawn else k for n, k in enumerate(kinds)]
        )


def scorer(*keys):
    """The scorer of some keys that have one shape."""
    automata = [entry_of(each).automaton if isinstance(each, Key) else each for each in keys]
    (found,) = kinds.scorers(automata, Backend.load("cpu", 1))
    return found


def raw_scores(keys, candidate):
    return list(scorer(*keys).score([candidate], UNLIMITED))


def expect(tokens, view=None, bits=None):
    """The prior for token ids, with a line end now and then so that every kind of jump is there."""
    return prior.expect(RingShape(bits=bits), _lined(tokens, view))


def _lined(tokens, view):
    traits = np.where(np.arange(len(tokens)) % 7 == 4, Trait.NEWLINE.value, 0).astype(np.uint16)
    return Candidate(np.array(tokens), traits, 1.0, view=view)


def expect_in_context(tokens, view=None, claims=True, **shape):
    """The prior under a context key; without `claims`, before its noise has been handed out."""
    own = scorer(context_key(**shape))
    (expected,) = own.priors(_lined(tokens, view), of_a_text(own.lanes))
    return claimed(expected, Claims()) if claims else expected


def sampled(key, logits, nonce=0):
    """The product's sampler on these rows of logits, at temperature 0.7 and top-p 0.9."""
    return written(key, logits, b"%d" % nonce, SamplingRule(0.7, top_p=0.9))


def view_of(tokens, logits):
    """What a model with these logits would make of the tokens."""
    logprobs = logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)
    favourites = np.argsort(-logprobs, axis=1)[:, :TOP]
    chosen = np.take_along_axis(logprobs, np.column_stack([tokens, favourites]), axis=1)
    return ModelView(chosen.astype(np.float32), favourites, prompted=True)
