"""The name under which `model/` was released, kept for programs that load and save models through it."""

import sys

from streamer.estimation.model import archive, circuit, forest, model, model_file, noise

for _module in (archive, circuit, forest, model, model_file, noise):
    sys.modules[f"{__name__}.{_module.__name__.rpartition('.')[2]}"] = _module
