"""Helpers for the tests of the command line, which run in a new folder."""

import shlex

import xarray as xr

from qdm_ext.cli.app import execute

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
