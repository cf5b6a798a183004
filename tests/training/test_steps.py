import numpy as np

from streamer.training.steps import SavedSteps


def test_second_run_repeats_only_the_damaged_step_and_draws_the_same_numbers(tmp_path):
    def run():
        steps, rng, ran = SavedSteps(tmp_path), np.random.default_rng(0), []
        return [steps.run(lambda k=k: (ran.append(k), rng.random())[1], rng) for k in range(3)], ran

    first, _ = run()
    (tmp_path / "3").write_bytes((tmp_path / "3").read_bytes()[:-2])
    assert run() == (first, [2])
