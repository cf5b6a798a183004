"""Choose the command, and turn its outcome into a message and an exit code."""

import argparse
import importlib
import logging
import os
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from streamer.cli.options import config
from streamer.estimation.errors import InputError

PROGRAM = "soc-stream"
# Each is a module in this package with add_arguments(parser) and run(namespace), imported only when it is asked for.
SUBCOMMANDS = {
    "train": "Learn a model of a battery from recorded trips.",
    "evaluate": "Score a model against the reference SOC of recorded trips.",
    "learnt": "Show, export, take back or forget what --learn has learnt.",
    "emulate": "Play a trip as the car, to try --can without one.",
    "fleet": "Estimate for every vehicle that publishes samples.",
    "spark": "Estimate for a folder of many vehicles' samples, on Spark.",
}
EXIT_OK, EXIT_FAILURE, EXIT_BAD_INPUT = 0, 1, 2

logger = logging.getLogger(__name__)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


class _StderrHandler(logging.Handler):
    """Looks up sys.stderr for each message, because a live view swaps it to keep messages above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        # File names and headers are quoted in messages, and must not be able to steer the terminal.
        text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in self.format(record))
        try:
            print(f"{PROGRAM}: {level}{text}", file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)


def main(argv: Sequence[str] | None = None) -> int:
    """Run soc-stream and return its exit code."""
    _configure_logging()
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        code = _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        logger.info("Stopped.")
        return EXIT_OK
    except BrokenPipeError:
        # The reader has had enough, as with `| head`. Python flushes both streams at exit, and would complain then.
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return EXIT_OK
    except InputError as error:
        logger.error("%s", error)
        return EXIT_BAD_INPUT
    except OSError as error:
        logger.error("%s", error)
        return EXIT_FAILURE
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


def _run(arguments: list[str]) -> int:
    if arguments and arguments[0] in SUBCOMMANDS:
        name = arguments.pop(0)
        parser = _Parser(prog=f"{PROGRAM} {name}", description=SUBCOMMANDS[name], allow_abbrev=False)
    else:
        name, parser = "stream", _main_parser()
    command = importlib.import_module(f"streamer.cli.{name}")
    command.add_arguments(parser)
    return int(command.run(config.parse(parser, arguments)))


def _main_parser() -> _Parser:
    commands = "\n".join(f"  {name:<10}{summary}" for name, summary in SUBCOMMANDS.items())
    parser = _Parser(
        prog=PROGRAM,
        usage="%(prog)s (--gateway NAME | --can BUS | --elm327 PORT | --replay FILE | --demo) [options]\n"
        "       %(prog)s COMMAND [--help] ...",
        description=f"Estimate a battery's state of charge, with bounds, and publish it.\n\ncommands:\n{commands}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {version(PROGRAM)}")
    return parser


def _configure_logging() -> None:
    root = logging.getLogger()
    if not any(isinstance(handler, _StderrHandler) for handler in root.handlers):
        root.addHandler(_StderrHandler())
    logging.getLogger("streamer").setLevel(logging.INFO)
    # The MQTT libraries log every client that leaves, with tracebacks; the sinks report what matters.
    for library in ("paho", "amqtt", "transitions"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
