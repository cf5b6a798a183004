import pytest

from streamer.estimation.errors import InputError
from streamer.profile import Profile, load_profile


def test_shipped_profile_is_found_by_name():
    assert load_profile("bmw-i3-60ah") == Profile("bmw-i3-60ah", cells=96, capacity_ah=None)


def test_unknown_name_lists_the_shipped_ones():
    with pytest.raises(InputError, match=r"bmw-i4: .*bmw-i3-60ah"):
        load_profile("bmw-i4")


def test_profile_saved_by_notepad_finds_the_model_beside_it(tmp_path):
    path = tmp_path / "van.toml"
    path.write_bytes(b'\xef\xbb\xbfversion = 1\r\nmodel = "van.npz"\r\n[pack]\r\ncells = 16\r\ncapacity_ah = 280\r\n')
    assert load_profile(str(path)) == Profile(str(tmp_path / "van.npz"), 16, 280)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'model = "m"', "no valid version"),
        (b'version = 2\nnew = "m"', "Upgrade"),
        (b"version = 1", "no model"),
        (b'version = 1\nmodle = "m"', "unknown key 'modle'"),
        (b'version = 1\nmodel = "m"\npack = 3', "not a table"),
        (b'version = 1\nmodel = "m"\n[pack]\ncells = true', "cells is True"),
        (b'version = 1\nmodel = "m"\n[pack]\ncapacity_ah = nan', "capacity_ah is nan"),
        (b"version = 1\nmodel = m", "line 2"),
        (b"\xff\xfe\x00", "UTF-8"),
    ],
)
def test_bad_profile_is_refused_with_its_name_and_the_cause(tmp_path, content, cause):
    path = tmp_path / "van.toml"
    path.write_bytes(content)
    with pytest.raises(InputError, match=rf"van\.toml: .*{cause}"):
        load_profile(str(path))
