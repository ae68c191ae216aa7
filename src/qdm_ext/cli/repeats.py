"""Refuse a flag that takes one value and is given two, of which typer would keep the last."""

import copy
from typing import Any, NoReturn

from typer.core import TyperCommand


def refuse_repeat(flag: str, first: Any, second: Any, advice: str = "Give it once.") -> NoReturn:
    """Raise the error for a flag with two values."""
    raise ValueError(f"{flag} is given twice, as {first!r} and {second!r}, and takes one value. {advice}")


class StrictCommand(TyperCommand):
    """A command that drops no value of a flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Read the flags, and check those that take one value."""
        words = list(args)  # The parser uses up its list.
        rest = super().parse_args(ctx, args)

        # A twin of the command, whose flags all gather their values, shows what the command itself has dropped.
        twin = copy.copy(self)
        twin.params = [copy.copy(parameter) for parameter in self.params]
        singles = [p for p in twin.params if p.param_type_name == "option" and not p.multiple]
        for parameter in singles:
            parameter.multiple = True
        gathered = twin.make_parser(ctx).parse_args(words)[0]

        for parameter in singles:
            values = list(dict.fromkeys(gathered.get(str(parameter.name), ())))
            if len(values) < 2:
                continue
            flag = parameter.opts[0]
            if parameter.secondary_opts:
                raise ValueError(f"{flag} and {parameter.secondary_opts[0]} are both given. Keep one.")
            if flag.endswith("-period"):
                refuse_repeat(flag, values[0], values[1], "Run the command once for each period.")
            refuse_repeat(flag, values[0], values[1])
        return rest
