"""Where a command's work runs: in memory, on threads, or on a dask.distributed cluster."""

import contextlib
import importlib.util
import logging
import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.threaded
import xarray as xr
from dask.callbacks import Callback
from dask.utils import parse_bytes
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from qdm_ext import notices, options
from qdm_ext.cf.series import Series
from qdm_ext.cli import flags
from qdm_ext.engine.blocks import cores
from qdm_ext.engine.cells import whole_series
from qdm_ext.engine.ledger import keeping
from qdm_ext.engine.spooling import Scratch, scratch_space
from qdm_ext.io.opening import require
from qdm_ext.io.reading import Inputs
from qdm_ext.io.staging import staged
from qdm_ext.pipeline import record

_IN_MEMORY_BYTES = 2**28
_THREADED_BYTES = 2**30
_THREADED_CORES = 4  # On more, threads wait for Python's lock, and processes repay their start.
_OPEN_FILES = 2  # Each open NetCDF file holds tens of megabytes of chunk cache, though no chunk is read twice.


def _bytes(arrays: Iterable[xr.DataArray | xr.Dataset | None]) -> int:
    return sum(item.nbytes for item in arrays if item is not None)


class _Advance(Callback):
    """Moves a progress bar as dask's threads finish tasks."""

    def __init__(self, bar: Progress) -> None:
        self._bar = bar

    def _start_state(self, _graph: Any, state: Any) -> None:
        self._bar.update(self._bar.task_ids[0], completed=0, total=len(state["waiting"]) + len(state["ready"]))

    def _posttask(self, *_: Any) -> None:
        self._bar.advance(self._bar.task_ids[0])

    def _finish(self, *_: Any) -> None:
        self._bar.tasks[0].total = None  # More may follow, of a length that is not known.


def _set_up_worker() -> None:
    xr.set_options(file_cache_maxsize=_OPEN_FILES)
    logging.disable()  # The command reports what went wrong, in one line.


def _task_counts(dask_scheduler: Any) -> tuple[int, int]:
    """Count the finished tasks, and all tasks. This runs on the scheduler."""
    states = [group.states for group in dask_scheduler.task_groups.values()]
    done = sum(count[state] for count in states for state in ("memory", "released", "forgotten"))
    return done, sum(sum(count.values()) for count in states)


@contextlib.contextmanager
def _following(client: Any, bar: Progress) -> Iterator[None]:
    """Move a progress bar as a cluster finishes tasks."""
    stop = threading.Event()

    def follow() -> None:
        with contextlib.suppress(Exception):  # The work itself reports a cluster that is lost.
            while not stop.wait(0.25):
                done, total = client.run_on_scheduler(_task_counts)
                bar.update(bar.task_ids[0], completed=done, total=total or None)

    thread = threading.Thread(target=follow, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(timeout=5)


@dataclass
class Engine:
    """The cluster options of a command."""

    workers: flags.Workers = None
    memory_limit: flags.MemoryLimit = None
    scheduler: flags.Scheduler = None

    def __post_init__(self) -> None:
        self._shared: contextlib.ExitStack | None = None
        self._beside = Path()
        if self.scheduler and (self.workers is not None or self.memory_limit):
            raise ValueError(
                "--scheduler joins an existing cluster; --workers and --memory-limit start one. Use one way."
            )
        if self.workers is not None:
            options.whole_number("--workers", self.workers, 1)
        try:
            enough = self.memory_limit is None or parse_bytes(self.memory_limit) >= 5e8
        except ValueError:
            enough = False
        if not enough:
            raise ValueError(
                f"--memory-limit {self.memory_limit!r} must be a size of at least 500MB a worker, such as 2GB."
            )

    @property
    def _asked_for_cluster(self) -> bool:
        return bool(self.workers or self.memory_limit or self.scheduler)

    def result(self, work: Callable[..., xr.Dataset], *inputs: Any, check: Callable[[xr.Dataset], None]) -> xr.Dataset:
        """Give `work(*inputs)`, lazily, after a `check` of its labels. A small job is done again in memory."""
        scratch = Scratch.current()
        with contextlib.ExitStack() as stack:
            rechunking = stack.enter_context(scratch.deferred()) if scratch else []
            check(lazy := work(*inputs))
            if not self._fits_in_memory(*inputs, lazy):
                return lazy
            rechunking.clear()
        return work(*self.loaded(*inputs))

    def dry_run(self, work: Callable[..., xr.Dataset], *inputs: Any) -> None:
        """Find the mistakes of `work(*inputs)` that its labels show, and read nothing."""
        with self._scratch(self._beside) as scratch, notices.silent(), contextlib.ExitStack() as stack:
            rechunking = stack.enter_context(scratch.deferred()) if scratch else []
            work(*inputs)
            rechunking.clear()

    def kept(self, inputs: Sequence[xr.DataArray]) -> list[xr.DataArray]:
        """Read inputs and turn them into series once, for all the work of a `sharing` block."""
        assert self._shared is not None
        if _bytes(inputs) <= _IN_MEMORY_BYTES // 8:
            return [da.persist() if self._asked_for_cluster else da.compute() for da in inputs]
        with contextlib.ExitStack() as stack:
            if not self.scheduler:
                stack.enter_context(Scratch(self._scratch_folders(self._beside), self._shared).in_use())
            turned = [whole_series(da, *Series.of(da, "", strict=False).core()) for da in inputs]
        return [da.persist() for da in turned] if self.scheduler else turned

    @contextlib.contextmanager
    def sharing(self, label: str, output: Path, *inputs: Any) -> Iterator[None]:
        """Start what several outputs need once."""
        self._beside = next(folder for folder in output.absolute().parents if folder.is_dir())
        with contextlib.ExitStack() as stack, self.running(label, *inputs):
            self._shared = stack
            yield
        self._shared = None

    def loaded(self, *inputs: Any) -> list[Any]:
        """Read the inputs whole, if they are small."""
        small = self._fits_in_memory(*inputs)
        return [item.compute() if small and item is not None else item for item in inputs]

    def _fits_in_memory(self, *arrays: xr.DataArray | xr.Dataset | None) -> bool:
        return not self._asked_for_cluster and _bytes(arrays) <= _IN_MEMORY_BYTES

    @contextlib.contextmanager
    def writing(self, label: str, output: Path, read: Inputs, overwrite: bool, *inputs: Any) -> Iterator[Path]:
        """Give the path to write `output` to, with all that the work needs. What its tasks find is warned of."""
        with (
            staged(output, read.paths, overwrite) as draft,
            keeping(draft.parent),
            self._scratch(draft.parent),
            contextlib.nullcontext() if self._shared else self.running(label, *inputs),
            read.naming_files(),
            record.coming_from(
                {flag[2:]: read.attrs(flag) for flag in read.files}, {flag[2:]: p for flag, p in read.files.items()}
            ),
        ):
            yield draft

    def _scratch(self, beside_output: Path) -> contextlib.AbstractContextManager[Any]:
        """Give graphs a place to rechunk. Workers on other machines have none in common, and use dask's shuffle."""
        return contextlib.nullcontext() if self.scheduler else scratch_space(*self._scratch_folders(beside_output))

    @staticmethod
    def _scratch_folders(beside_output: Path) -> list[Path]:
        local = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
        return [*[local] * local.is_dir(), beside_output]

    @contextlib.contextmanager
    def running(self, label: str, *inputs: xr.DataArray | xr.Dataset | None) -> Iterator[None]:
        """Start what the work needs. On leaving, nothing is still writing."""
        large = _bytes(inputs) > _THREADED_BYTES and cores() > _THREADED_CORES
        console = Console(stderr=True)
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        bar.add_task(label, total=None)
        with contextlib.ExitStack() as stack:
            if console.is_terminal:  # An older rich prints an empty line even for a bar that is disabled.
                stack.enter_context(bar)
            if self._asked_for_cluster or (large and importlib.util.find_spec("distributed")):
                client = self._connect(stack)
                if console.is_terminal:
                    stack.enter_context(_following(client, bar))
            else:
                stack.enter_context(xr.set_options(file_cache_maxsize=_OPEN_FILES))
                stack.enter_context(
                    dask.config.set(scheduler=dask.threaded.get, pool=stack.enter_context(ThreadPoolExecutor(cores())))
                )
                stack.enter_context(_Advance(bar))
            yield

    def _connect(self, stack: contextlib.ExitStack) -> Any:
        require("distributed", "A cluster")
        import distributed

        if not os.environ.get("QDM_EXT_DEBUG"):
            logging.disable()
            stack.callback(logging.disable, logging.NOTSET)
        if self.scheduler:
            try:
                return stack.enter_context(distributed.Client(self.scheduler, timeout="10s"))
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"--scheduler {self.scheduler} cannot be reached ({error}). Check the address."
                ) from None
        scratch = tempfile.TemporaryDirectory(
            prefix="qdm-ext-", dir=dask.config.get("temporary-directory", None), ignore_cleanup_errors=True
        )
        # Importing xclim adds a root log handler, through which starting workers would print their every step.
        quiet = {"distributed.nanny.pre-spawn-environ.DASK_LOGGING__DISTRIBUTED": "critical"}
        stack.enter_context(dask.config.set(quiet))
        # One thread a worker: NetCDF reads hold a lock per process, and dask limits BLAS and OpenMP to match.
        cluster = distributed.LocalCluster(
            n_workers=self.workers or cores(),
            threads_per_worker=1,
            memory_limit=self.memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=stack.enter_context(scratch),
            silence_logs=logging.CRITICAL,
        )
        client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        client.register_worker_callbacks(_set_up_worker)
        return client
