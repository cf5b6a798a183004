"""Talk to the user. Every question has a flag, which is named in its place when nobody is there to answer."""

import argparse
import getpass
import sys
from collections.abc import Callable, Mapping
from typing import TypeVar

from streamer.estimation.errors import InputError

T = TypeVar("T")


def printable(text: str) -> str:
    """Topics and file names must not be able to steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


class Dialogue:
    """Findings go to stdout, and questions to stderr. `yes` agrees to all that is proposed."""

    def __init__(self, *, yes: bool = False) -> None:
        self.yes = yes
        self.attended = all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stderr))

    def say(self, text: str) -> None:
        print(printable(text), flush=True)

    def ask(self, question: str, cure: str, parse: Callable[[str], T], proposal: str | None = None) -> T:
        """Ask until `parse` takes the answer. `cure` says which flag gives it."""
        if self.yes and proposal is not None:
            self.say(f"{question} Taking {proposal}, for --yes.")
            return parse(proposal)
        if not self.attended:
            raise InputError(f"{question} There is no terminal to ask on. {cure}")
        while True:
            self._prompt(f"{question} [{proposal}] " if proposal else f"{question} ")
            try:
                line = sys.stdin.readline()
            except UnicodeError:
                continue
            if not line:
                raise InputError(f"no answer, so nothing is written. {cure}")
            try:
                if answer := line.strip() or proposal:
                    return parse(answer)
            except (InputError, argparse.ArgumentTypeError) as error:
                self._prompt(f"{error}\n")

    def choose(self, question: str, cure: str, choices: Mapping[str, str], proposal: str | None = None) -> str:
        """One of the keys, by its name or its number."""
        names = list(choices)
        numbered = {str(k): name for k, name in enumerate(names, 1)}

        def parse(answer: str) -> str:
            if (name := numbered.get(answer, answer)) not in choices:
                raise InputError(f"Give a number from 1 to {len(names)}, or a name from the list.")
            return name

        for number, name in numbered.items():
            self.say(f"  {number:>2}  {name:<{max(map(len, names))}}  {choices[name]}".rstrip())
        return self.ask(question, cure, parse, proposal)

    def insist(self, question: str, cure: str) -> None:
        """Return only if the user agrees."""
        if self.yes:
            self.say(f"{question} Yes, for --yes.")
        elif self.ask(f"{question} (yes or no)", cure, str.lower, "no") not in ("y", "yes"):
            raise InputError(f"nothing is written. {cure}")

    def secret(self, question: str) -> str:
        try:
            return getpass.getpass(f"{question} ")
        except EOFError:
            return ""

    def _prompt(self, text: str) -> None:
        print(printable(text), end="", file=sys.stderr, flush=True)
