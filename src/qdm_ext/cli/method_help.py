"""The part of `--help` that lists the options of the methods, from their own declarations."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.panel import Panel
from rich.table import Table
from rich.text import Text
from typer.core import TyperCommand

from qdm_ext.cli.arguments import flag_of
from qdm_ext.framework.declaring.shared_options import AdjustOptions, TrainOptions
from qdm_ext.framework.declaring.signatures import REQUIRED, Option, declared
from qdm_ext.framework.runner import Runner, method_names


def _row(name: str, option: Option) -> tuple[Text, Text]:
    flag, negated = flag_of(name), flag_of(f"no_{name}")
    usage = f"{flag} / {negated}" if option.is_switch else f"{flag} VALUE"
    if option.is_switch:
        default = f"default: {'on' if option.default else 'off'}"
    else:
        default = (
            "required" if option.default is REQUIRED else f"default: {str(option.default).replace('None', 'none')}"
        )
    choices = f"({', '.join(option.choices)}) " if len(option.choices) > 1 else ""
    return Text(usage, "bold cyan"), Text.assemble(choices, option.meaning.replace("`", ""), (f" [{default}]", "dim"))


def _panel(title: str, known: Mapping[str, Option]) -> Panel:
    table = Table.grid(padding=(0, 2))
    table.add_column(max_width=32, overflow="fold")
    for name, option in known.items():
        table.add_row(*_row(name, option))
    return Panel(table, title=title, title_align="left", border_style="dim")


def with_method_help(*, train: bool, adjust: bool) -> type[TyperCommand]:
    """Make the class of a command that takes the options of those steps."""

    class Command(TyperCommand):
        def format_help(self, ctx: Any, formatter: Any) -> None:
            super().format_help(ctx, formatter)
            flags, console = {parameter.name for parameter in self.params}, Console()
            shared = (declared(TrainOptions) if train else {}) | (declared(AdjustOptions) if adjust else {})
            console.print(_panel("Options that the methods share", {n: o for n, o in shared.items() if n not in flags}))
            for runner in map(Runner.of, method_names()):
                known = {**(runner.train_options if train else {}), **(runner.adjust_options if adjust else {})}
                if own := {n: o for n, o in known.items() if o != shared.get(n) and n not in flags}:
                    console.print(_panel(runner.name, own))

    return Command
