"""Running several chains, in this process or across cores."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

from loky import cpu_count
from torch import Tensor

from torchhawkes.errors import InputError
from torchhawkes.inference.chain import Chain, make_batch
from torchhawkes.inference.hooks import Batch, Monitor, Store
from torchhawkes.inference.interrupts import deferred_interrupts
from torchhawkes.inference.records import ChainRecord
from torchhawkes.inference.samplers import Sampler, check_count
from torchhawkes.inference.target import Target
from torchhawkes.inference.workers import Workers


def run_chains(
    make_target: Callable[[], Target],
    starts: Sequence[Tensor],
    sampler: Sampler,
    *,
    seed: int,
    chains: Sequence[int] | None = None,
    workers: int | Workers | None = None,
    threads: int = 1,
    store: Store | None = None,
    monitors: Sequence[Monitor] = (),
) -> list[ChainRecord]:
    """Run the chains numbered `chains` (by default all), continuing any that `store` holds.

    `starts` has one position for each of `sampler.chains`. `workers` is a number of processes (1 means this
    one; the default fills the cores with `threads` threads each), or `Workers` that were started earlier. A
    chain's draws depend on `seed` and its number, and not on `workers`, `chains` or interruptions. On Ctrl-C
    or SIGTERM the chains save, and then KeyboardInterrupt or SystemExit is raised.
    """
    indices = list(range(sampler.chains) if chains is None else chains)
    _check(starts, sampler, seed, indices, workers, threads)
    jobs = [Chain(make_target, starts[index], sampler, seed, index, threads, store) for index in indices]
    records: dict[int, ChainRecord] = {}

    def receive(batch: Batch) -> None:
        for monitor in monitors:
            monitor.update(batch)

    with deferred_interrupts() as stopped, ExitStack() as stack:
        for monitor in monitors:
            monitor.start(indices, sampler.warmup, sampler.draws)
            stack.callback(monitor.close)
        for job in jobs:
            if (saved := job.load()) is not None:
                receive(make_batch(saved.record, 0))
                if len(saved.record.parameters) == sampler.warmup + sampler.draws:
                    records[job.index] = saved.record
        jobs = [job for job in jobs if job.index not in records]
        if not isinstance(workers, Workers):
            # Chains on a device would only queue for it.
            count = min(len(jobs), workers or (cpu_count() // threads if starts[0].is_cpu else 1))
            workers = stack.enter_context(Workers(count)) if count > 1 else None
        if workers is None:
            fresh = [job(receive, stopped) for job in jobs if not stopped()]
        else:
            fresh = workers.run(jobs, receive, stopped)
        records.update((record.chain, record) for record in fresh)
    return [records[index] for index in indices]


def _check(
    starts: Sequence[Tensor], sampler: Sampler, seed: int, indices: list[int], workers: object, threads: int
) -> None:
    check_count("seed", seed, 0)
    check_count("threads", threads, 1)
    if workers is not None and not isinstance(workers, Workers):
        check_count("workers", workers, 1)
    if len(starts) != sampler.chains:
        raise InputError(
            f"There are {len(starts)} starting points for {sampler.chains} chains; give one each."
        )
    for index in indices:
        check_count("Each entry of chains", index, 0, sampler.chains - 1)
    if len(set(indices)) != len(indices):
        raise InputError(f"chains names a chain twice: {indices}; list each once.")
