"""Running a scan from the machine where it was asked for."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator, Sequence

import ray
from tqdm import tqdm

from wepa_serve.bulk.results import Summary
from wepa_serve.reading import ReadOptions
from wepa_serve.scanning import pieces, worker
from wepa_serve.scanning.inputs import Input, find_inputs
from wepa_serve.scanning.worker import Job, Worker
from wepa_vllm import __version__

_LOCAL_STORE_BYTES = 2**28  # no text passes through Ray's object store
_PLAN_FORMAT = 1  # raise it when pieces or their rows change, so that no scan mixes two kinds
_LOG_SECONDS = 30  # between lines of progress, where there is no terminal


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[None]:
    local = {"include_dashboard": False, "object_store_memory": _LOCAL_STORE_BYTES}
    try:
        ray.init(
            address or "local",
            logging_level=logging.ERROR,
            log_to_driver=False,
            **({} if address else local),
        )
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise ValueError(f"cannot {'join' if address else 'start'} Ray: {error}") from None
    context = ray.data.DataContext.get_current()
    context.enable_progress_bars = context.print_on_execution_start = False
    logging.getLogger("ray.data").setLevel(logging.CRITICAL)
    try:
        yield
    except ray.exceptions.RayError as error:
        cause = str(error).strip().splitlines()[-1]
        raise ValueError(f"the scan stopped ({cause}); run it again to resume") from None
    finally:
        ray.shutdown()


def _rows(values: Sequence[object]) -> ray.data.Dataset:
    """A dataset with a block for each value, so that each is a task."""
    return ray.data.from_items(list(map(worker.as_row, values)), override_num_blocks=len(values))


def _cut(inputs: list[Input], how: ReadOptions) -> list[pieces.Piece]:
    cut = _rows(list(enumerate(inputs))).map(worker.cutter(how, pieces.piece_bytes(inputs)))
    found = (piece for row in cut.iter_rows() for piece in worker.from_row(row))
    return sorted(found, key=lambda piece: piece.name)


def _test(job: Job, waiting: list[pieces.Piece]) -> Iterator[Summary]:
    cores = max(1, min(int(ray.cluster_resources().get("CPU", 1)), len(waiting)))
    pool = ray.data.ActorPoolStrategy(
        min_size=1, initial_size=cores, max_size=len(waiting), max_tasks_in_flight_per_actor=2
    )
    done = _rows(waiting).map_batches(
        Worker, fn_constructor_args=([ray.put(job)],), batch_size=1, compute=pool, num_cpus=1
    )
    for batch in done.iter_batches(batch_size=None, prefetch_batches=0):
        for each in batch["pickle"]:
            yield worker.from_row({"pickle": each})


def scan(names: Sequence[str], job: Job, how: ReadOptions, address: str | None) -> Summary:
    inputs = find_inputs(names)
    job.output.claim(
        {
            "keys": sorted((key.id, key.name, bool(key.revoked)) for key in job.keys),
            "tokenizer": [each.fingerprint or each.vocabulary for each in job.tokenizers],
            "alpha": job.alpha,
            "--field": how.field,
            "--id-field": how.id_field,
            "input files": [(each.name, each.size, each.changed) for each in inputs],
            "release of wepa-vllm": [__version__, _PLAN_FORMAT],
        }
    )
    with _cluster(address):
        planned = job.output.plan(inputs)
        if planned is None:
            planned = _cut(inputs, how)
            job.output.keep_plan(inputs, planned)
        finished = job.output.finished()
        waiting = [piece for piece in planned if piece.name not in finished]
        done = [finished[piece.name] for piece in planned if piece.name in finished]
        total = sum(done, Summary(job.alpha))
        seconds = 0.1 if os.isatty(sys.stderr.fileno()) else _LOG_SECONDS
        with tqdm(
            total=len(planned), initial=len(done), unit=" pieces", mininterval=seconds
        ) as bar:
            for summary in _test(job, waiting) if waiting else ():
                total += summary
                bar.set_postfix(tested=total.tested, found=total.found, refresh=False)
                bar.update()
    job.output.tidy()
    return total
