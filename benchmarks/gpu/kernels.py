"""Every Triton kernel against its reference, and the sampled distribution."""

from functools import partial

from benchmarks.gpu.scales import Checks, Figures, Scale
from wepa_kernels import interface
from wepa_vllm.selfcheck import contexts, detection, sampling


def detection_jobs(scale: Scale) -> dict[str, tuple[detection.Job, float]]:
    """A call of each detection kernel, and the difference that rounding may make."""
    jobs = detection.jobs(scale.states, scale.text)
    return {name: job for name, job in jobs.items() if name != "context keys"}  # no Triton in it


def _distribution(draws: int) -> Figures:
    return {"z": sampling.distribution("cuda", draws)}


def checks(scale: Scale) -> Checks:
    def sampled(vocabulary: int, rows: int) -> tuple[str, partial[None]]:
        rounds = max(1, rows // len(sampling.RULES))
        name = f"sampling, {rounds * len(sampling.RULES)} rows of {vocabulary:,}"
        return name, partial(sampling.compare, "cuda", vocabulary, rounds)

    with scale.gpu():
        yield sampled(scale.vocabulary, scale.batches[0])
        yield "states of context keys", partial(contexts.compare, "cuda", scale.outputs)
        yield "sampled distribution", partial(_distribution, scale.draws)
        for name, job in detection_jobs(scale).items():
            yield f"detection, {name}", partial(detection.compare, interface.triton(), *job)
        for vocabulary in scale.other_vocabularies:
            yield sampled(vocabulary, rows=16)
