"""A quick way to make the frozen records that every sample needs."""

from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, ParamSpec, TypeVar, cast

Fields = ParamSpec("Fields")
Record = TypeVar("Record")


def maker(kind: Callable[Fields, Record]) -> Callable[Fields, Record]:
    """A function that does what a frozen dataclass with slots does, in a third of the time.

    The class sets each field through object.__setattr__. This fills a twin that is not frozen, and changes its class.
    """
    own = fields(cast(Any, kind))
    names = [each.name for each in own]
    scope: dict[str, Any] = {"Twin": type("Twin", (), {"__slots__": names}), "Kind": kind}
    body = "; ".join(["made = Twin()", *(f"made.{name} = {name}" for name in names), "made.__class__ = Kind"])
    exec(f"def make({', '.join(names)}): {body}; return made", scope)
    scope["make"].__defaults__ = tuple(each.default for each in own if each.default is not MISSING)
    return cast(Callable[Fields, Record], scope["make"])
