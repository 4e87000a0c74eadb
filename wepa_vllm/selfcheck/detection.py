"""Do a device's detection kernels give the reference's results?"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from wepa_kernels import cpu, interface
from wepa_kernels.interface import ContextLikelihood, DetectionKernels
from wepa_kernels.layout import F64, I64, ScreenedTexts
from wepa_kernels.reference import context_likelihood as reference_likelihood
from wepa_vllm.automata.context import Context
from wepa_vllm.automata.ring import Ring
from wepa_vllm.automata.shapes import ContextShape, RingShape
from wepa_vllm.detection.common.backend import Backend
from wepa_vllm.detection.evidence.context.compositions import of_a_text
from wepa_vllm.detection.evidence.context.scorer import ContextScorer
from wepa_vllm.detection.evidence.ring import prior
from wepa_vllm.detection.text.candidates import Candidate
from wepa_vllm.detection.text.repeats import Repeats
from wepa_vllm.detection.text.traits import Trait, Traits
from wepa_vllm.selfcheck import Mismatch

_SCREENED_KEYS = 3  # the reference takes them one by one

Job = Callable[[DetectionKernels], ArrayLike]


def _under_a_context_key(kernels: DetectionKernels, tokens: I64, traits: Traits) -> F64:
    """A text's evidence. These kernels have no Triton form, so a GPU's detector runs the CPU's."""
    module: ContextLikelihood = cpu.context_likelihood
    if kernels == interface.reference():
        module = reference_likelihood
    key = Context(bytes(32), ContextShape())
    scorer = ContextScorer([key], Backend(kernels, 1))
    (expected,) = scorer.priors(Candidate(tokens, traits, 1.0), of_a_text(scorer.lanes))
    offered = expected.chain.offered
    words = module.context_words(
        key.siphash_key, key.shape.lanes, expected.states.words, expected.racers, offered
    )
    levels = module.levels(words, expected.weights, offered)
    return module.log_evidence(levels[:, None], expected.chain)


def jobs(states: int, length: int) -> dict[str, tuple[Job, float]]:
    """For each kernel, a call and the difference that rounding may make."""
    key = Ring(bytes(32), RingShape(states))
    rng = np.random.default_rng(0)
    reference = interface.reference()
    tokens = rng.integers(150_000, size=length)
    offsets = np.array([0, length])
    subkeys = key.subkeys[None]
    bits = key.shape.kernel_bits
    traits = np.where(np.arange(length) % 11 == 3, Trait.NEWLINE.value, 0).astype(np.uint16)
    expected = prior.expect(key.shape, Candidate(tokens, traits, 1.0))
    text = prior.alignments(key.shape, [expected], np.arange(length))
    levels = reference.noise.levels(subkeys, tokens, bits)
    noise = reference.race.exponentials(subkeys, tokens)
    racers = rng.integers(length, size=(length, 6))
    weights = (rng.dirichlet(np.ones(5), length) * (rng.random((length, 1)) < 0.8)).astype("f4")
    seeds = np.ones((1, 2), np.uint32)
    degree = key.shape.degree
    secrets = rng.integers(2**32, size=(_SCREENED_KEYS, 4), dtype=np.uint32)
    lanes = np.full(4, 0.25, np.float32)
    few = tokens % 3  # so that contexts come again
    own_states = cpu.screen.own_states(few, Repeats.of(few).counts)
    screened = ScreenedTexts(offsets, few, own_states, np.full(length, 0.1, "f4"), traits > 0)
    return {
        "noise": (lambda k: k.noise.levels(subkeys, tokens, bits), 0),
        "exponentials": (lambda k: np.log(k.race.exponentials(subkeys, tokens)), 1e-5),
        # A level may tip over its edge, so each race's mean is compared.
        "race": (lambda k: k.race.levels(noise, racers, weights).mean(axis=2), 0.01),
        "likelihood": (lambda k: k.likelihood.forward(levels, text), 1e-3),
        "context keys": (lambda k: _under_a_context_key(k, tokens % 5, traits), 1e-3),
        "screen of keys": (lambda k: np.log(k.screen.rough_es(secrets, lanes, screened)), 1e-2),
        "levenshtein": (
            lambda k: k.levenshtein.distances(tokens, offsets, subkeys, degree, bits),
            1e-2,
        ),
        "null keys": (
            lambda k: k.levenshtein.null_distances(
                tokens, offsets, seeds, range(2), states, degree, bits
            ),
            1e-2,
        ),
    }


def compare(kernels: DetectionKernels, job: Job, tolerance: float) -> None:
    found, expected = (np.asarray(job(each), float) for each in (kernels, interface.reference()))
    if not (difference := np.abs(found - expected).max()) <= tolerance:
        raise Mismatch(f"it differs from the reference by {difference:.3g}")
