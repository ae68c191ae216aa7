"""The entry point, and the list of commands. An error is one line and a non-zero exit status."""

import gc
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from qdm_ext.cli import demo, hourly, messages, reports, run, stored
from qdm_ext.cli.arguments import StrictCommand, with_repeated_flags
from qdm_ext.cli.flags import with_flag_groups
from qdm_ext.cli.method_help import AdjustingCommand, MethodCommand, TrainingCommand

_INTERRUPTED = 130  # The exit status that shells give after Ctrl-C.

# typer leaves the flags that it does not know in `ctx.args`, where `method_options` reads those of the chosen method.
_ANY_OPTIONS = {"allow_extra_args": True, "ignore_unknown_options": True}

app = typer.Typer(
    add_completion=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=StrictCommand)(demo.demo)
app.command(cls=MethodCommand, context_settings=_ANY_OPTIONS)(with_flag_groups(run.run))
app.command(cls=TrainingCommand, context_settings=_ANY_OPTIONS)(with_flag_groups(stored.train))
app.command(cls=AdjustingCommand, context_settings=_ANY_OPTIONS)(with_flag_groups(stored.adjust))
app.command(cls=MethodCommand, context_settings=_ANY_OPTIONS)(with_flag_groups(reports.compare))
app.command(cls=StrictCommand)(with_flag_groups(hourly.hourly))
app.command(cls=StrictCommand)(reports.describe)


def _show_version(requested: bool) -> None:
    if requested:
        print(f"qdm-ext {version('qdm-ext')}")
        raise typer.Exit


_Version = Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)]


@app.callback()
def _about(_: _Version = False) -> None:
    """Bias-adjust and downscale climate model output.

    Example:

    qdm-ext run --method ECDFm --var tasmax --ref obs.nc --hist model.nc --sim model.nc
    --train-period 1981:2010 --group auto -o out.nc
    """


def execute(words: list[str]) -> int:
    """Run a command line, and return its exit status."""
    words = with_repeated_flags(words or ["--help"])
    try:
        with messages.deferred_warnings():
            status = app(words, prog_name="qdm-ext", standalone_mode=False)
            if status:
                # typer returns the status of an interrupted command. Raising it drops that command's warnings.
                raise typer.Exit(status)
    except (KeyboardInterrupt, typer.Abort, typer.Exit) as stop:
        status = getattr(stop, "exit_code", _INTERRUPTED)
        if status == _INTERRUPTED:
            messages.print_error("Interrupted. The output was not written.")
    except Exception as error:
        messages.print_error(messages.explain(error))
        status = getattr(error, "exit_code", 1)
    return int(status or 0)


def _interrupt_on_termination() -> None:
    """Make a batch system's kill and a closed terminal clean up as Ctrl-C does."""
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number is None:  # Windows has no SIGHUP.
            continue
        if signal.getsignal(number) != signal.SIG_IGN:  # A signal that nohup ignores stays ignored.
            signal.signal(number, signal.default_int_handler)


def main() -> None:
    """Run `qdm-ext`."""
    gc.freeze()  # The collector would otherwise go through all that was imported, many times.
    _interrupt_on_termination()
    sys.exit(execute(sys.argv[1:]))
