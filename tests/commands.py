"""Helpers for the tests of the command line, which run in a new folder."""

import multiprocessing
import os
import resource
import shlex
import signal
import sys
import time
from pathlib import Path

import xarray as xr

from qdm_ext.cli import results
from qdm_ext.cli.app import execute, main

FILES = "--ref ref.nc --hist hist.nc --sim sim.nc"


def save(*arrays):
    for role, da in zip(("ref", "hist", "sim"), arrays, strict=False):
        da.to_netcdf(f"{role}.nc")
    return arrays


def cli(line):
    assert execute(shlex.split(line)) == 0


def refused(line, capsys):
    """Give the one line of a command that fails."""
    capsys.readouterr()
    assert execute(shlex.split(line)) != 0
    (message,) = capsys.readouterr().err.splitlines()
    return message


def out(path="out.nc"):
    return xr.load_dataarray(path, decode_coords="all")


def _as_a_process(folder, line, held, room):
    os.chdir(folder)
    os.dup2(os.open("errors", os.O_WRONLY | os.O_CREAT), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # As at a terminal: a background job inherits it ignored.
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    if held:  # Waits once its draft is on disk, so that a signal lands in the middle of writing.
        write = results.write
        results.write = lambda *args: (write(*args), Path("held").touch(), time.sleep(100))
    if room:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    sys.argv = ["qdm-ext", *shlex.split(line)]
    main()


def started(line, held=False, room=None):
    """Start a command in a process of its own, from a server that has done the slow imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["qdm_ext.cli.app"])
    process = context.Process(target=_as_a_process, args=(Path.cwd(), line, held, room))
    process.start()
    return process


def errors_of(process):
    process.join()
    text = Path("errors").read_text()
    Path("errors").unlink()
    return text
