"""python -m streamer: the same as the soc-stream command."""

import sys

from streamer.cli.main import main

sys.exit(main())
