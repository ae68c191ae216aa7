"""Where a command's work runs: in memory, on threads, or on a dask.distributed cluster."""

import contextlib
import importlib.util
import logging
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask
import dask.threaded
import xarray as xr
from dask.callbacks import Callback
from dask.utils import parse_bytes
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from qdm_ext import notices, options
from qdm_ext.cf.series import Series
from qdm_ext.cli import flags, messages
from qdm_ext.engine import dask_internals
from qdm_ext.engine.blocks import cores
from qdm_ext.engine.cells import whole_series
from qdm_ext.engine.ledger import keep_ledger
from qdm_ext.engine.spooling import Scratch, scratch_space
from qdm_ext.io.opening import require
from qdm_ext.io.reading import Inputs
from qdm_ext.io.staging import staged
from qdm_ext.pipeline import record

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

JobInput = xr.DataArray | xr.Dataset | None
"""An argument of a job. None stands for an optional input that is absent."""

_IN_MEMORY_BYTES = 2**28  # A job whose inputs and result are no larger is done without dask.
_THREADED_BYTES = 2**30
_THREADED_CORES = 4  # With more of both, threads wait for Python's lock, and processes repay their start.
_OPEN_FILES = 2  # Each open NetCDF file holds tens of megabytes of chunk cache, though no chunk is read twice.
_LEAST_WORKER_BYTES = 5e8
_POLLING_SECONDS = 0.25


@dataclass
class Engine:
    """The cluster flags of a command, and the running of its jobs.

    A job is a function from input arrays to a Dataset, which is lazy if they are.
    """

    workers: flags.Workers = None
    memory_limit: flags.MemoryLimit = None
    scheduler: flags.Scheduler = None

    def __post_init__(self) -> None:
        if self.scheduler and (self.workers is not None or self.memory_limit):
            raise ValueError(
                "--scheduler joins an existing cluster, and --workers and --memory-limit start a new one. "
                "Use one or the other."
            )
        if self.workers is not None:
            options.whole_number("--workers", self.workers, 1)
        if self.memory_limit is not None and not _is_enough_memory(self.memory_limit):
            raise ValueError(
                f"--memory-limit {self.memory_limit!r} must be a size of at least 500MB a worker, such as 2GB."
            )

        # `running_ensemble` sets these: what is cleaned up after the last run, and a folder near the outputs.
        self._ensemble_stack: contextlib.ExitStack | None = None
        self._ensemble_folder = Path()

    @property
    def _wants_cluster(self) -> bool:
        return bool(self.workers or self.memory_limit or self.scheduler)

    def _fits_in_memory(self, arrays: Sequence[JobInput]) -> bool:
        return not self._wants_cluster and _total_bytes(arrays) <= _IN_MEMORY_BYTES

    def load_if_small(self, arrays: Sequence[JobInput]) -> list[Any]:
        """Read the inputs into memory, if they are small."""
        if not self._fits_in_memory(arrays):
            return list(arrays)
        return [None if array is None else array.compute() for array in arrays]

    def result(
        self, job: Callable[..., xr.Dataset], arrays: Sequence[JobInput], *, check: Callable[[xr.Dataset], None]
    ) -> xr.Dataset:
        """Give `job(*arrays)`: lazy if it is large, and computed if it is small.

        The lazy result is always built first. That shows its size, and lets `check` refuse it before anything is read.
        """
        with _deferred_rechunking(Scratch.current()) as pending:
            lazy = job(*arrays)
            check(lazy)
            if not self._fits_in_memory([*arrays, lazy]):
                return lazy
            pending.clear()
        return job(*self.load_if_small(arrays))

    @contextlib.contextmanager
    def writing(
        self, output: Path, *, label: str, inputs: Inputs, arrays: Sequence[JobInput], overwrite: bool
    ) -> Iterator[Path]:
        """Set up all that a job needs, and give the path of a draft, which becomes `output` if the block succeeds."""
        with contextlib.ExitStack() as stack:
            draft = stack.enter_context(staged(output, inputs.paths, overwrite))
            stack.enter_context(keep_ledger(draft.parent))  # Collects what lazy tasks find, and warns of it at the end.
            stack.enter_context(self._scratch_space(draft.parent))
            if self._ensemble_stack is None:  # An ensemble has started its threads or its cluster already.
                stack.enter_context(self.running(label, arrays))
            stack.enter_context(inputs.naming_files())
            stack.enter_context(_recording_origins(inputs))
            yield draft

    def _scratch_space(self, output_folder: Path) -> contextlib.AbstractContextManager[Scratch | None]:
        """Give graphs a place to rechunk. Workers on other machines have none in common, and use dask's shuffle."""
        if self.scheduler:
            return contextlib.nullcontext()
        return scratch_space(*_scratch_folders(output_folder))

    @contextlib.contextmanager
    def running_ensemble(self, label: str, template: Path, arrays: Sequence[JobInput]) -> Iterator[None]:
        """Start the threads or the cluster once, for all the outputs that `template` names."""
        # The outputs' own folders may not exist yet.
        self._ensemble_folder = next(folder for folder in template.absolute().parents if folder.is_dir())
        with contextlib.ExitStack() as stack, self.running(label, arrays):
            self._ensemble_stack = stack
            yield
        self._ensemble_stack = None

    def dry_run(self, job: Callable[..., xr.Dataset], arrays: Sequence[JobInput]) -> None:
        """Build a job of an ensemble and discard it. This raises the errors that need no values to be read."""
        with (
            self._scratch_space(self._ensemble_folder) as scratch,
            notices.silent(),
            _deferred_rechunking(scratch) as pending,
        ):
            job(*arrays)
            pending.clear()

    def cache_for_ensemble(self, arrays: Sequence[xr.DataArray]) -> list[xr.DataArray]:
        """Read inputs and rechunk them into series once, for all the runs of a `running_ensemble` block."""
        assert self._ensemble_stack is not None
        if _total_bytes(arrays) <= _IN_MEMORY_BYTES // 8:
            if self._wants_cluster:
                return [da.persist() for da in arrays]
            return [da.compute() for da in arrays]

        if self.scheduler:
            rechunked = [with_whole_series(da) for da in arrays]
            return [da.persist() for da in rechunked]

        # These scratch files last until the ensemble ends.
        scratch = Scratch(_scratch_folders(self._ensemble_folder), self._ensemble_stack)
        with scratch.in_use():
            return [with_whole_series(da) for da in arrays]

    @contextlib.contextmanager
    def running(self, label: str, arrays: Sequence[JobInput] = ()) -> Iterator[None]:
        """Start threads or a cluster, and a progress bar. When the block has ended, no task is still writing."""
        is_large = _total_bytes(arrays) > _THREADED_BYTES and cores() > _THREADED_CORES
        bar = _progress_bar(label)
        with contextlib.ExitStack() as stack:
            if not bar.disable:  # An older rich prints an empty line even for a bar that is disabled.
                stack.enter_context(bar)
            if self._wants_cluster or (is_large and importlib.util.find_spec("distributed")):
                client = self._connect(stack)
                if not bar.disable:
                    stack.enter_context(_cluster_progress(client, bar))
            else:
                stack.enter_context(xr.set_options(file_cache_maxsize=_OPEN_FILES))
                pool = stack.enter_context(ThreadPoolExecutor(cores()))
                stack.enter_context(dask.config.set(scheduler=dask.threaded.get, pool=pool))
                stack.enter_context(_thread_progress(bar))
            yield

    def _connect(self, stack: contextlib.ExitStack) -> "Client":
        """Join the cluster of --scheduler, or start a local one. The `stack` closes the client and what was started."""
        require("distributed", "A cluster")
        import distributed

        if not messages.is_debugging():
            logging.disable()
            stack.callback(logging.disable, logging.NOTSET)

        if self.scheduler:
            try:
                return stack.enter_context(distributed.Client(self.scheduler, timeout="10s"))
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"--scheduler {self.scheduler} cannot be reached ({error}). Check the address."
                ) from None

        cluster = self._start_local_cluster(stack)
        client = stack.enter_context(distributed.Client(cluster))
        client.register_worker_callbacks(_set_up_worker)
        return client

    def _start_local_cluster(self, stack: contextlib.ExitStack) -> "LocalCluster":
        import distributed

        # Importing xclim adds a root log handler, through which starting workers would print their every step.
        quiet_workers = {"distributed.nanny.pre-spawn-environ.DASK_LOGGING__DISTRIBUTED": "critical"}
        stack.enter_context(dask.config.set(quiet_workers))

        worker_folder = tempfile.TemporaryDirectory(
            prefix="qdm-ext-",
            dir=dask.config.get("temporary-directory", None),
            ignore_cleanup_errors=True,
        )
        cluster = distributed.LocalCluster(
            n_workers=self.workers or cores(),
            # NetCDF reads hold a lock per process, and dask limits BLAS and OpenMP to match.
            threads_per_worker=1,
            memory_limit=self.memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=stack.enter_context(worker_folder),
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(cluster)


def with_whole_series(da: xr.DataArray) -> xr.DataArray:
    """Rechunk a lazy array so that each chunk holds all of its time."""
    series = Series.of(da, "", strict=False)
    return whole_series(da, *series.core())


def _total_bytes(arrays: Sequence[JobInput]) -> int:
    return sum(array.nbytes for array in arrays if array is not None)


def _is_enough_memory(size: str) -> bool:
    try:
        return parse_bytes(size) >= _LEAST_WORKER_BYTES
    except ValueError:
        return False


def _set_up_worker() -> None:
    xr.set_options(file_cache_maxsize=_OPEN_FILES)
    logging.disable()  # The command reports what went wrong, in one line.


def _scratch_folders(output_folder: Path) -> list[Path]:
    """List the places for scratch files, in order of preference."""
    temporary = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    if temporary.is_dir():
        return [temporary, output_folder]
    return [output_folder]


def _deferred_rechunking(scratch: Scratch | None) -> contextlib.AbstractContextManager[list[Any]]:
    """Put off rechunking until a block ends. The block gets the list of what is pending, and cancels it by clearing."""
    if scratch is None:
        return contextlib.nullcontext([])
    return scratch.deferred()


def _recording_origins(inputs: Inputs) -> contextlib.AbstractContextManager[None]:
    """Give the record of a result the files of each input, and their global attributes."""
    attrs = {}
    files = {}
    for flag, paths in inputs.files.items():
        role = flag.removeprefix("--")
        attrs[role] = inputs.attrs(flag)
        files[role] = paths
    return record.coming_from(attrs, files)


def _progress_bar(label: str) -> Progress:
    """Make a bar with one task, which shows only on a terminal."""
    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    bar.add_task(label, total=None)
    return bar


def _thread_progress(bar: Progress) -> Callback:
    """Give the callback that moves a progress bar as dask's threads finish tasks."""
    task = bar.tasks[0]

    def start_graph(_graph: Any, state: dict[str, Any]) -> None:
        total = dask_internals.local_task_count(state)
        bar.update(task.id, completed=0, total=total)

    def finish_task(*_: Any) -> None:
        bar.advance(task.id)

    def finish_graph(*_: Any) -> None:
        task.total = None  # More graphs may follow, of unknown length.

    return Callback(start_state=start_graph, posttask=finish_task, finish=finish_graph)


@contextlib.contextmanager
def _cluster_progress(client: "Client", bar: Progress) -> Iterator[None]:
    """Move a progress bar as a cluster finishes tasks."""
    stop = threading.Event()

    def poll() -> None:
        with contextlib.suppress(Exception):  # The job itself reports a cluster that is lost.
            while not stop.wait(_POLLING_SECONDS):
                finished, total = client.run_on_scheduler(dask_internals.cluster_task_counts)
                bar.update(bar.task_ids[0], completed=finished, total=total or None)

    thread = threading.Thread(target=poll, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(timeout=5)
