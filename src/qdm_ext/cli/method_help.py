"""A short `--help`, to which `--method NAME` adds that method's options, from their own declarations."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text
from typer.core import TyperCommand

from qdm_ext.cli.arguments import StrictCommand, flag_of, method_pairs
from qdm_ext.cli.stored import STEPS, step_options
from qdm_ext.methods.registry import Runner, method_names
from qdm_ext.pipeline.options import REQUIRED, AdjustOptions, Option, TrainOptions, declared

_ALL = "--help-all"
_SECTIONS = ("Method", "Inputs", "Output", "Tables", "Cluster")
_EXPLAINED = {"method", "methods", "trained", "folds", "resamples", "ref", "hist", "sim", "var", "train_period"}
_EXPLAINED |= {"sim_period", "output", "overwrite", "skip_existing", "workers", "group", "reorder", "downscale"}
_Rows = dict[str, tuple[str, Text]]
"""The usage and the meaning of each option, by name."""


def _of_options(known: Mapping[str, Option]) -> _Rows:
    rows = {}
    for name, option in known.items():
        usage = f"{flag_of(name)} / {flag_of(f'no_{name}')}" if option.is_switch else f"{flag_of(name)} VALUE"
        default = (
            ("on" if option.default else "off") if option.is_switch else str(option.default).replace("None", "none")
        )
        choices = f"({', '.join(option.choices)}) " if len(option.choices) > 1 else ""
        note = " [required]" if option.default is REQUIRED else f" [default: {default}]"
        rows[name] = usage, Text.assemble(choices, option.meaning.replace("`", ""), (note, "dim"))
    return rows


def _of_flags(parameters: Iterable[Any]) -> _Rows:
    rows = {}
    for own in parameters:
        value = "" if own.is_flag else f" {own.metavar or 'VALUE'}"
        note = " [required]" if own.required else f" [default: {own.default}]" * bool(own.default and not own.is_flag)
        usage = " / ".join([", ".join(own.opts), *own.secondary_opts]) + value
        rows[own.name] = usage, Text.assemble(own.help or "", (note, "dim"))
    return rows


def _print(console: Console, title: str, rows: _Rows, is_whole: bool) -> None:
    """Print a section. Unless it `is_whole`, the rarer options are only named."""
    table = Table.grid(padding=(0, 2))
    table.add_column(max_width=32 if console.width > 100 else 22, overflow="fold", style="bold cyan")
    for usage, meaning in (row for name, row in rows.items() if is_whole or name in _EXPLAINED):
        table.add_row(Text(usage), meaning)
    rest = [usage.split()[0].rstrip(",") for name, (usage, _) in rows.items() if not (is_whole or name in _EXPLAINED)]
    if rows:
        console.print(Text(f"\n{title}", "bold"))
    for part in [table] * bool(table.rows) + [Text(" ".join(rest), "cyan")] * bool(rest):
        console.print(Padding(part, (0, 0, 0, 2), expand=False))


def _named_methods(words: Sequence[str]) -> list[str]:
    words = [part for word in words for part in (word.split("=", 1) if word.startswith("--") else [word])]
    given = [word for flag, word in zip(words, words[1:], strict=False) if flag in ("-m", "--method", "--methods")]
    return list(dict.fromkeys(method for _, method in method_pairs(given)))


def with_method_help(*, train: bool, adjust: bool, steps: Mapping[str, Option]) -> type[TyperCommand]:
    """Make the class of a command that takes the options of those parts of a method, and of the `steps` around it."""

    class Command(StrictCommand):
        def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
            ctx.meta["words"] = list(args)  # Help is shown before any other flag is read.
            return super().parse_args(ctx, ["--help"] if _ALL in args else args)

        def format_help(self, ctx: Any, formatter: Any) -> None:
            console, words = Console(highlight=False), ctx.meta.get("words", [])
            is_whole, flags = _ALL in words, {parameter.name for parameter in self.params}
            names = _named_methods(words) or method_names() * is_whole
            reordering = [name for name in names if name in STEPS and not adjust]
            runners = [Runner.of(name) for name in names if name not in reordering]
            about, _, example = inspect.cleandoc(self.help or "").partition("\n\nExample:\n\n")
            console.print(
                Text(f"Usage: {ctx.command_path} [OPTIONS]\n\n{about}\n\nExample: {' '.join(example.split())}")
            )
            shared = (declared(TrainOptions) if train else {}) | (declared(AdjustOptions) if adjust else {})
            for section in _SECTIONS:
                rows = _of_flags(own for own in self.params if getattr(own, "rich_help_panel", None) == section)
                common = ({} if names else shared) | dict(steps) if section == "Method" else {}
                _print(
                    console, section, rows | _of_options({n: o for n, o in common.items() if n not in flags}), is_whole
                )
            if len(runners) > 1:
                _print(console, "Options that the methods share", _of_options(_without(shared, flags)), True)
            for runner in runners:
                known = {
                    **(runner.declaration.train_options if train else {}),
                    **(runner.declaration.adjust_options if adjust else {}),
                }
                own = {n: o for n, o in known.items() if len(runners) == 1 or o != shared.get(n)}
                _print(console, f"Options of {runner.name}", _of_options(_without(own, flags)), True)
            for name in reordering:
                _print(console, f"Options of {name}", _of_options(step_options(name)), True)
            if not is_whole:
                console.print(Text(f"\n--method NAME --help adds that method's options. {_ALL} explains every flag."))

    return Command


def _without(known: Mapping[str, Option], names: set[Any]) -> dict[str, Option]:
    return {name: option for name, option in known.items() if name not in names}
