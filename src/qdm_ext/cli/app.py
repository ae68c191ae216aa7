"""The entry point. A mistake is one line and a non-zero exit."""

import gc
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from qdm_ext.api.chain import STEP_OPTIONS
from qdm_ext.cli import compare, demo, describe, hourly, reporting, run, stored
from qdm_ext.cli.arguments import StrictCommand, with_repeated_flags
from qdm_ext.cli.flags import OPEN_OPTIONS, expanded
from qdm_ext.cli.method_help import with_method_help

app = typer.Typer(
    add_completion=False, rich_markup_mode="rich", context_settings={"help_option_names": ["-h", "--help"]}
)
app.command(cls=StrictCommand)(demo.demo)
for _command, _trains, _adjusts in (
    (run.run, True, True),
    (stored.train, True, False),
    (stored.adjust, False, True),
    (compare.compare, True, True),
):
    _help = with_method_help(train=_trains, adjust=_adjusts, steps=STEP_OPTIONS if _trains and _adjusts else {})
    app.command(context_settings=OPEN_OPTIONS, cls=_help)(expanded(_command))
app.command(cls=StrictCommand)(expanded(hourly.hourly))
app.command(cls=StrictCommand)(describe.describe)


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


def execute(words: list[str]) -> int:
    """Run a command line, and give its exit status."""
    try:
        with reporting.warnings_after():
            if status := app(with_repeated_flags(words or ["--help"]), prog_name="qdm-ext", standalone_mode=False):
                raise typer.Exit(status)
    except (KeyboardInterrupt, typer.Abort, typer.Exit) as stop:
        if (status := getattr(stop, "exit_code", 130)) == 130:
            reporting.say("error", "Interrupted. The output was not written.")
    except Exception as error:
        reporting.say("error", reporting.cause(error))
        status = getattr(error, "exit_code", 1)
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
