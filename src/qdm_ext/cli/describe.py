"""The command `describe`."""

from pathlib import Path
from typing import Annotated

import typer

from qdm_ext.api.describe import describe as paragraph_of


def describe(file: Annotated[Path, typer.Argument(help="A result, as NetCDF or Zarr.")]) -> None:
    """Print a methods paragraph for a result, with its references.

    Example:

    qdm-ext describe out.nc
    """
    print(paragraph_of(file))
