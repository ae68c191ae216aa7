"""A short `--help`, to which `--method NAME` adds that method's options, from their own declarations."""

import inspect
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from qdm_ext.api.chain import STEP_OPTIONS
from qdm_ext.cli import flags
from qdm_ext.cli.arguments import StrictCommand
from qdm_ext.cli.stored import STEPS
from qdm_ext.cli.variables import method_values
from qdm_ext.methods.registry import Runner, method_names
from qdm_ext.pipeline.declaration import Declaration
from qdm_ext.pipeline.options import REQUIRED, AdjustOptions, Option, TrainOptions, declared

_HELP_ALL = "--help-all"
_SECTIONS = (flags.METHOD, flags.INPUTS, flags.OUTPUT, flags.TABLES, flags.CLUSTER)
_WIDE_TERMINAL = 100  # Columns.

# The short help explains these, and only names the others.
_MAIN_OPTIONS = {
    "method",
    "methods",
    "trained",
    "folds",
    "resamples",
    "group",
    "reorder",
    "downscale",
    "ref",
    "hist",
    "sim",
    "var",
    "train_period",
    "sim_period",
    "output",
    "overwrite",
    "skip_existing",
    "workers",
}


class _HelpRow(NamedTuple):
    """The entry of one flag."""

    name: str
    flag: str
    usage: str
    """All its spellings, and a placeholder for its value."""
    meaning: Text


class MethodCommand(StrictCommand):
    """A command that trains and adjusts. Its help shows the options of the method that the command line names."""

    trains: ClassVar[bool] = True
    adjusts: ClassVar[bool] = True
    step_options: ClassVar[Mapping[str, Option]] = STEP_OPTIONS

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Keep the words for `format_help`, which typer calls before it reads any other flag."""
        ctx.meta["words"] = list(args)
        if _HELP_ALL in args:
            args = ["--help"]
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Print the help."""
        words = ctx.meta.get("words", [])
        explain_all = _HELP_ALL in words
        methods = _methods_named_in(words)
        if explain_all and not methods:
            methods = method_names()

        # Only `train` takes a step that reorders as its --method.
        steps = []
        if not self.adjusts:
            steps = [STEPS[name] for name in methods if name in STEPS]
        step_names = [step.name for step in steps]
        declarations = [Runner.of(name).declaration for name in methods if name not in step_names]

        console = Console(highlight=False)
        self._print_usage(console, ctx.command_path)
        for section in _SECTIONS:
            rows = self._flag_rows(section)
            if section == flags.METHOD:
                general = dict(self.step_options)
                if not methods:
                    general = self._shared_options() | general
                rows += self._option_rows(general)
            _print_section(console, section, rows, explain_all=explain_all)

        self._print_method_options(console, declarations)
        for step in steps:
            _print_section(console, f"Options of {step.name}", self._option_rows(step.train_options))
        if not explain_all:
            console.print(Text(f"\n--method NAME --help adds that method's options. {_HELP_ALL} explains every flag."))

    def _print_usage(self, console: Console, command_path: str) -> None:
        """Print the command's docstring, with its example as one line."""
        about, _, example = inspect.cleandoc(self.help or "").partition("\n\nExample:\n\n")
        example = " ".join(example.split())
        console.print(Text(f"Usage: {command_path} [OPTIONS]\n\n{about}\n\nExample: {example}"))

    def _print_method_options(self, console: Console, declarations: Sequence[Declaration]) -> None:
        """Print a section for each method. What several methods share is printed once, before them."""
        shared = {}
        if len(declarations) > 1:
            shared = self._shared_options()
            _print_section(console, "Options that the methods share", self._option_rows(shared))

        for declaration in declarations:
            accepted = self._accepted(declaration.train_options, declaration.adjust_options)
            particular = {name: option for name, option in accepted.items() if option != shared.get(name)}
            _print_section(console, f"Options of {declaration.name}", self._option_rows(particular))

    def _shared_options(self) -> dict[str, Option]:
        return self._accepted(declared(TrainOptions), declared(AdjustOptions))

    def _accepted(self, train_options: Mapping[str, Option], adjust_options: Mapping[str, Option]) -> dict[str, Option]:
        """Give those of a method's options that this command takes."""
        accepted: dict[str, Option] = {}
        if self.trains:
            accepted.update(train_options)
        if self.adjusts:
            accepted.update(adjust_options)
        return accepted

    def _flag_rows(self, section: str) -> list[_HelpRow]:
        """Give the rows of the command's own flags in a section."""
        rows = []
        for parameter in self.params:
            if getattr(parameter, "rich_help_panel", None) == section:
                rows.append(_flag_row(parameter))
        return rows

    def _option_rows(self, options: Mapping[str, Option]) -> list[_HelpRow]:
        """Give the rows of a method's options, but for those that are flags of the command, and are shown there."""
        command_flags = {parameter.name for parameter in self.params}
        return [_option_row(name, option) for name, option in options.items() if name not in command_flags]


class TrainingCommand(MethodCommand):
    """A command that takes only the options of training."""

    adjusts = False
    step_options = {}


class AdjustingCommand(MethodCommand):
    """A command that takes only the options of adjusting."""

    trains = False
    step_options = {}


def _methods_named_in(words: Sequence[str]) -> list[str]:
    """Find the methods on a command line that has not been parsed."""
    tokens = []
    for word in words:
        if word.startswith("--"):
            tokens.extend(word.split("=", 1))
        else:
            tokens.append(word)

    texts = [text for flag, text in itertools.pairwise(tokens) if flag in ("-m", "--method", "--methods")]
    return list(dict.fromkeys(value.text for value in method_values(texts)))


def _flag_row(parameter: Any) -> _HelpRow:
    """Describe a flag that is declared to typer."""
    usage = " / ".join([", ".join(parameter.opts), *parameter.secondary_opts])
    if not parameter.is_flag:
        usage += f" {parameter.metavar or 'VALUE'}"

    meaning = Text(parameter.help or "")
    if parameter.required:
        meaning.append(" [required]", "dim")
    elif parameter.default and not parameter.is_flag:
        meaning.append(f" [default: {parameter.default}]", "dim")
    return _HelpRow(parameter.name, parameter.opts[0], usage, meaning)


def _option_row(name: str, option: Option) -> _HelpRow:
    """Describe an option of a method."""
    flag = flags.flag_of(name)
    if option.is_switch:
        usage = f"{flag} / {flags.flag_of('no_' + name)}"
        default = "on" if option.default else "off"
    else:
        usage = f"{flag} VALUE"
        default = str(option.default).replace("None", "none")

    meaning = Text()
    if len(option.choices) > 1:
        meaning.append(f"({', '.join(option.choices)}) ")
    meaning.append(option.meaning.replace("`", ""))
    if option.default is REQUIRED:
        meaning.append(" [required]", "dim")
    else:
        meaning.append(f" [default: {default}]", "dim")
    return _HelpRow(name, flag, usage, meaning)


def _print_section(console: Console, title: str, rows: Sequence[_HelpRow], *, explain_all: bool = True) -> None:
    """Print a table of flags. Unless `explain_all`, the rarer ones are only named, below it."""
    if not rows:
        return

    table = Table.grid(padding=(0, 2))
    usage_width = 32 if console.width > _WIDE_TERMINAL else 22
    table.add_column(max_width=usage_width, overflow="fold", style="bold cyan")
    rare_flags = []
    for row in rows:
        if explain_all or row.name in _MAIN_OPTIONS:
            table.add_row(Text(row.usage), row.meaning)
        else:
            rare_flags.append(row.flag)

    console.print(Text(f"\n{title}", "bold"))
    if table.rows:
        console.print(_indented(table))
    if rare_flags:
        console.print(_indented(Text(" ".join(rare_flags), "cyan")))


def _indented(content: RenderableType) -> Padding:
    return Padding(content, (0, 0, 0, 2), expand=False)
