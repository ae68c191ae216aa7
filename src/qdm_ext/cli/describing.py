"""The command `describe`."""

from pathlib import Path
from typing import Annotated

import typer

from qdm_ext.framework.provenance import paragraph


def describe(file: Annotated[Path, typer.Argument(help="A result, as NetCDF or Zarr.")]) -> None:
    """Print a methods paragraph for a result, with its references.

    Example:

    qdm-ext describe out.nc
    """
    print(paragraph.describe(file))
