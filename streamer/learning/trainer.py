"""The process that answers a request: python -m streamer.learning.trainer FOLDER. It ends when its input closes."""

import logging
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

# Linux's killer of processes then takes this one before the service.
FIRST_TO_GO = "1000"


def main() -> None:
    os.nice(19)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(FIRST_TO_GO)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logging.disable(logging.WARNING)
    from streamer.learning.attempt import attempt  # Loading scikit-learn takes seconds, which must be at low priority.

    attempt(Path(sys.argv[1]))


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    main()
