"""The estimator gives the same, compiled or not, and takes what the first release took."""

import copy
import os
import pickle
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import streamer
from streamer import Estimator, Sample, load_model
from streamer.estimation import compiled

RUN = """
from streamer import Estimator, load_model
from streamer.estimation import pipeline
from streamer.replay import demo_trip
estimator = Estimator(load_model("bmw-i3-60ah"))
for reading, _ in zip(demo_trip.readings(), range(3000)):
    estimate = estimator.step(reading.sample) or estimate
print(pipeline.__file__.endswith(".py"), estimate.soc_pct, estimate.soc_high_pct)
"""


def printed(code, **environment):
    return subprocess.check_output([sys.executable, "-P", "-c", code], env=os.environ | environment, text=True).split()


def test_plain_python_gives_the_same_estimate():
    usual, plain = printed(RUN), printed(RUN, SOC_STREAM_PURE="1")
    assert (usual[0], plain[0]) == (str(not compiled.in_use()), "True")
    assert list(map(float, usual[1:])) == pytest.approx(list(map(float, plain[1:])), abs=1e-9)


def test_edit_takes_effect_though_an_older_build_lies_beside_it(tmp_path):
    package = shutil.copytree(Path(streamer.__file__).parent, tmp_path / "streamer")
    with (package / "estimation/counter.py").open("a") as file:
        file.write("EDITED = 'yes'\n")
    code = "from streamer.estimation import counter; print(counter.EDITED)"
    assert printed(code, PYTHONPATH=str(tmp_path)) == ["yes"]


@pytest.mark.parametrize("kind", [int, np.int64, np.float16, np.float32, np.float64, np.longdouble, Decimal])
def test_any_kind_of_number_will_do_and_a_copy_goes_on_alike(kind):
    def step(estimator, time_s):
        return estimator.step(Sample(*map(kind, (time_s, 375, -20, 20, 15))))

    one, other = (Estimator(load_model("bmw-i3-60ah"), initial_soc_pct=each(60)) for each in (kind, float))
    for time_s in range(30):
        assert step(one, time_s).soc_pct == other.step(Sample(time_s, 375, -20, 20, 15)).soc_pct
    copies = [copy.deepcopy(one), pickle.loads(pickle.dumps(one))]
    assert [step(each, 30) for each in copies] == [step(one, 30)] * 2
    step(other, 30)
    for estimator, each in ((one, kind), (other, float)):
        estimator.interrupt(each(100))
        estimator.set_soc(each(58))
    assert step(one, 0) == step(other, 0)
