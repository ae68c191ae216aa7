"""The entry point. A mistake is one line and a non-zero exit."""

import gc
import os
import signal
import sys
import warnings
from importlib.metadata import version
from typing import Annotated, Any

import typer

from qdm_ext.cli import adjusting, comparing, demo, describing, disaggregating
from qdm_ext.cli.arguments import with_repeated_flags
from qdm_ext.cli.flags import OPEN_OPTIONS, expanded
from qdm_ext.cli.method_help import with_method_help
from qdm_ext.notices import AdjustmentWarning

app = typer.Typer(
    add_completion=False, rich_markup_mode="rich", context_settings={"help_option_names": ["-h", "--help"]}
)
app.command()(demo.demo)
for _command, _trains, _adjusts in (
    (adjusting.run, True, True),
    (adjusting.train, True, False),
    (adjusting.adjust, False, True),
    (comparing.compare, True, True),
):
    app.command(context_settings=OPEN_OPTIONS, cls=with_method_help(train=_trains, adjust=_adjusts))(expanded(_command))
app.command()(expanded(disaggregating.hourly))
app.command()(describing.describe)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"qdm-ext {version('qdm-ext')}")
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Bias-adjust and downscale climate model output.

    Example:

    qdm-ext run --method ECDFm --var tasmax --ref obs.nc --hist model.nc --sim model.nc
    --train-period 1981:2010 --group auto -o out.nc
    """


def _say(kind: str, text: Any) -> None:
    print(f"qdm-ext: {kind}: {' '.join(str(text).split())}", file=sys.stderr)


def _cause(error: Exception) -> str:
    if hasattr(error, "format_message"):
        return f"{error.format_message()} See --help."
    if isinstance(error, ValueError):
        return str(error)
    if isinstance(error, OSError) or "NetCDF" in str(error):
        return f"A file could not be read or written ({error}). Check free disk space, permissions and the inputs."
    if type(error).__name__ in ("KilledWorker", "MemoryError"):
        return "The work ran out of memory, or its workers died. Use fewer --workers with a higher --memory-limit."
    return f"{type(error).__name__}: {error} (set QDM_EXT_DEBUG=1 for the traceback)"


def execute(words: list[str]) -> int:
    """Run a command line, and give its exit status."""
    # Warnings wait for success, so that a mistake stays one line.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            status = app(with_repeated_flags(words or ["--help"]), prog_name="qdm-ext", standalone_mode=False)
        except (KeyboardInterrupt, typer.Abort):
            status = 130
        except Exception as error:
            if os.environ.get("QDM_EXT_DEBUG"):
                raise
            _say("error", _cause(error))
            return int(getattr(error, "exit_code", 1))
    if status == 130:
        _say("error", "Interrupted. The output was not written.")
    elif not status:
        for message in dict.fromkeys(
            str(item.message) for item in caught if item.category in (UserWarning, AdjustmentWarning)
        ):
            _say("warning", message)
    return int(status or 0)


def main() -> None:
    """Run `qdm-ext`."""
    gc.freeze()  # The collector would otherwise go through all that was imported, many times.
    for name in ("SIGTERM", "SIGHUP"):  # A batch system's kill and a closed terminal then clean up as Ctrl-C does.
        if (
            hasattr(signal, name) and signal.getsignal(number := getattr(signal, name)) != signal.SIG_IGN
        ):  # As by nohup.
            signal.signal(number, signal.default_int_handler)
    sys.exit(execute(sys.argv[1:]))
