import io
import json
import pickle
import random
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamer import Estimator, InputError, load_model
from streamer.estimation.model.archive import MAX_MODEL_BYTES, read_archive, write_archive
from streamer.estimation.model.model_file import MODEL_VERSION, save_model, shipped_models
from streamer.estimation.model.terms import HYSTERESIS
from streamer.training.card import describe


@pytest.fixture
def path(model, tmp_path):
    """A sound model file, with one tree to keep it small."""
    forest, end = model.forest, model.forest.roots[1]
    one_tree = {"roots": forest.roots[:1], **{key: getattr(forest, key)[:end] for key in ("feature", "value", "right")}}
    save_model(replace(model, forest=replace(forest, **one_tree)), tmp_path / "pack.npz")
    return tmp_path / "pack.npz"


def refused(path, cause=""):
    with pytest.raises(InputError, match=rf"pack\.npz: .*{cause}"):
        load_model(path)


def replace_member(path, name, content):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in (members | {name: content}).items():
            archive.writestr(member, data)


def test_round_trip_keeps_the_bytes_and_the_estimates(model, demo_drive, follow, tmp_path):
    first, second = tmp_path / "first.npz", tmp_path / "second.npz"
    save_model(model, first)
    save_model(load_model(first), second)
    assert first.read_bytes() == second.read_bytes()
    trip = demo_drive.rows(slice(100))
    assert follow(trip, Estimator(load_model(str(second)))).all == follow(trip).all


def test_round_trip_keeps_hysteresis_uncertainty_and_the_earlier_build(tmp_path):
    lfp = load_model("lfp", cells=16, capacity_ah=100)
    save_model(lfp, tmp_path / "pack.npz")
    again = load_model(tmp_path / "pack.npz", cells=16, capacity_ah=100)
    assert again.circuit.table[HYSTERESIS].any()
    assert np.array_equal(again.circuit.table, lfp.circuit.table)
    assert np.array_equal(again.uncertainty.covariance, lfp.uncertainty.covariance)
    assert (again.posterior.capacity_share, again.fingerprint) == (0.12, lfp.fingerprint)
    assert again.earlier_fingerprint == lfp.earlier_fingerprint is not None


def test_numpy_opens_the_file_without_pickle(path):
    with np.load(path, allow_pickle=False) as file:
        assert json.loads(file["metadata"].tobytes())["version"] == MODEL_VERSION
        assert all(file[name].dtype.kind in "iuf" for name in file)


def test_shipped_models_are_at_most_5_mb():
    assert "bmw-i3-60ah" in shipped_models()
    assert all(file.stat().st_size <= 5e6 for file in shipped_models().values())


def test_unknown_name_lists_the_shipped_models():
    with pytest.raises(InputError, match=r"no such model.*bmw-i3-60ah"):
        load_model("bmw-i4")


@pytest.mark.parametrize("size", [{"cells": 0}, {"cells": 1.5}, {"capacity_ah": 0}, {"capacity_ah": np.nan}])
def test_impossible_pack_size_is_refused(path, size):
    with pytest.raises(InputError, match="is not a"):
        load_model(path, **size)


def test_generic_model_needs_the_packs_size(path):
    save_model(replace(load_model(path), generic=True), path)
    with pytest.raises(InputError, match="--cells and --capacity-ah"):
        load_model(path, cells=14)
    sized = load_model(path, cells=14, capacity_ah=100)
    assert (sized.cells, sized.capacity_ah) == (14, 100)


@pytest.mark.parametrize("kept_share", [0, 0.01, 0.5, 0.999])
def test_truncated_file_is_refused(path, kept_share):
    content = path.read_bytes()
    path.write_bytes(content[: int(kept_share * len(content))])
    refused(path, "damaged")


def test_changed_byte_is_refused_or_changes_nothing(path, tmp_path):
    content, rng, refusals = path.read_bytes(), random.Random(0), 0
    # The end holds the archive's directory, which no checksum covers.
    for place in [*rng.sample(range(len(content)), 40), *range(len(content) - 400, len(content))]:
        path.write_bytes(content[:place] + bytes([content[place] ^ rng.randrange(1, 256)]) + content[place + 1 :])
        try:
            save_model(load_model(path), tmp_path / "again.npz")
        except InputError:
            refusals += 1
        else:
            assert (tmp_path / "again.npz").read_bytes() == content
    assert refusals > 100


def test_pickle_is_refused_and_never_run(path, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    array = io.BytesIO()
    np.save(array, np.array([Trap()]), allow_pickle=True)
    replace_member(path, "circuit.npy", array.getvalue())
    refused(path, "not a plain array")
    path.write_bytes(pickle.dumps(Trap()))
    refused(path, "not a soc-stream model")
    assert not (tmp_path / "ran").exists()


def test_other_programs_npz_is_refused(path):
    np.savez(path, weights=np.ones(3))
    refused(path, "not a soc-stream model")


def test_file_that_unpacks_too_large_is_refused(path):
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as file, file.open("big.npy", "w") as big:
        for _ in range(MAX_MODEL_BYTES >> 20):
            big.write(bytes(1 << 20))
    refused(path, "unpacks to more than")


def test_packing_whose_size_cannot_be_limited_is_refused(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\x01\x02") + 10] = zipfile.ZIP_BZIP2
    path.write_bytes(content)
    refused(path, "packed in an unknown way")


@pytest.mark.parametrize(
    "header", ["{'descr': '<f8', 'fortran_order': False, 'shape': (1000000000000,)}", "{'descr': (", "[]", "{[]: 1}"]
)
def test_array_with_a_false_header_is_refused(path, header):
    replace_member(path, "circuit.npy", b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header.encode())
    refused(path, "damaged")


def test_newer_version_asks_for_an_upgrade(path):
    write_archive(path, {"version": MODEL_VERSION + 1}, {})
    refused(path, "newer.*Upgrade")


@pytest.mark.parametrize("value", [None, "text", -1, 1e300, [], [-1e5, 1e5], {"x": 1}])
def test_any_wrong_field_is_refused_or_harmless(path, demo_drive, altered, follow, value):
    metadata, arrays = read_archive(path)
    trip = altered(demo_drive.rows(slice(3)), battery_temp_c=np.nan, ambient_temp_c=-1e5)
    changes = [{key: value} for key in metadata]
    changes += [{part: metadata[part] | {key: value}} for part in ("noise", "coverage") for key in metadata[part]]
    for change in changes:
        write_archive(path, metadata | change, arrays)
        try:
            model = load_model(path, cells=96, capacity_ah=60)
        except InputError:
            continue
        assert np.isfinite(follow(trip, Estimator(model)).width_pct).all(), change


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("circuit", lambda a: a[:, :-1]),
        ("circuit", lambda a: a[:, ::-1]),
        ("circuit", lambda a: a * np.nan),
        ("forest_right", np.zeros_like),
        ("forest_right", lambda a: a + len(a)),
        ("forest_feature", lambda a: np.where(a < 0, a, 120)),
        ("forest_feature", np.abs),
        ("forest_roots", lambda a: a[:0]),
        ("forest_value", lambda a: a[:-1]),
    ],
    ids=["short", "falling", "NaN", "loop", "past the end", "no such input", "no leaves", "no trees", "uneven"],
)
def test_broken_array_is_refused(path, name, change):
    metadata, arrays = read_archive(path)
    write_archive(path, metadata, arrays | {name: change(arrays[name])})
    refused(path, "damaged")


def test_forest_may_be_stored_in_any_kind_of_number(path, demo_drive, follow):
    (metadata, arrays), trip = read_archive(path), demo_drive.rows(slice(30))
    usual = follow(trip, Estimator(load_model(path)))
    odd = {f"forest_{name}": arrays[f"forest_{name}"].astype(">i8") for name in ("roots", "feature", "right")}
    odd["forest_feature"][odd["forest_feature"] < 0] = -200
    write_archive(path, metadata, arrays | odd | {"forest_value": arrays["forest_value"].astype(">f8")})
    assert follow(trip, Estimator(load_model(path))).all == usual.all


def test_failed_write_leaves_the_earlier_model_and_no_litter(path):
    content = path.read_bytes()
    with pytest.raises(ValueError, match="pickle"):
        write_archive(path, {}, {"objects": np.array([object()])})
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", shipped_models())
def test_shipped_model_carries_its_card(name):
    text = describe(load_model(name, cells=96, capacity_ah=60))
    assert re.search(r"Range +SOC -?\d+ to \d+ %.*from the start +RMSE \d.*inside bounds \d+ %", text, re.DOTALL)
