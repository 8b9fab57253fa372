import contextlib
import copy

import pytest
from campaigns import NOISES, campaign, predict, write
from hypothesis import given, settings
from hypothesis import strategies as st

import mcsim
from mcsim.config import file
from mcsim.config.decoding import encode

FULL = campaign(
    noise=NOISES["knee"],
    checks=[{"estimator": "flat", "model": "scalar", "ell": [2, 9]}],
    flat={"kind": "pcl", "apodise": {"method": "C2", "radius_deg": 5}, "bands": [2, 5, 9]},
    low={"kind": "qml", "compress_lmax": 12, "bands": [2, 5, 9]},
    best={"kind": "hybrid", "inputs": ["flat", "low"]},
)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("sky.nsdie", 8, "sky.nsdie is not a known key. Did you mean `nside`"),
        ("sky.nside", None, "sky.nside is missing"),
        ("sky.nside", 12, "power of two, such as 16"),
        ("sky.nside", "8", "sky.nside: '8' will not do. Give a whole number"),
        ("sky.lmax", 24, "Lower it to 3 nside - 1 = 23"),
        ("sky.r_tt10", 0.2, "sky.r and sky.r_tt10 both set the same thing"),
        ("noise.sigma_t_uk", float("nan"), "noise.sigma_t_uk: nan will not do"),
        ("noise.hits", "plank", "Did you mean `planck`"),
        ("mask.source", "absent.fits", "mask.source: .*absent.fits: cannot be read"),
        ("estimators.flat.kind", "pcI", "Did you mean `pcl`"),
        ("estimators.flat.reshape", True, "It belongs to kind = 'qml'"),
        ("estimators.flat.models", ["exakt"], "Did you mean `exact`"),
        ("estimators.low.models", ["scalar"], "does not apply to this estimator"),
        ("estimators.flat.bands", [2, 9, 5], "must rise"),
        ("checks.0.estimator", "falt", "checks.0: there is no estimator 'falt'"),
        ("checks.0.ell", [40, 50], r"Choose a range within \[2, 8\]"),
    ],
)
def test_a_bad_setting_is_refused_with_file_key_and_cure(key, value, message, tmp_path):
    path = write(FULL, tmp_path / "c.toml")
    with pytest.raises(mcsim.InputError, match=rf"c\.toml: .*{message}"):
        mcsim.run(path, tmp_path / "out", overrides={key: value})
    assert not (tmp_path / "out").exists()


def keys_of(table, prefix=""):
    for key, value in enumerate(table) if isinstance(table, list) else table.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict | list):
            yield from keys_of(value, f"{prefix}{key}.")


ATOMS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=6)
VALUES = (
    ATOMS | st.lists(ATOMS, max_size=3) | st.dictionaries(st.text(max_size=4), ATOMS, max_size=2)
)
RESOLVED = encode(file.read(FULL).settings)


@settings(max_examples=500)
@given(st.sampled_from(list(keys_of(RESOLVED))) | st.text(max_size=8), VALUES)
def test_any_value_anywhere_is_taken_or_refused_and_what_is_taken_is_stable(key, value):
    before = copy.deepcopy(RESOLVED)
    with contextlib.suppress(mcsim.InputError):
        resolved = file.read(RESOLVED, {key: value}).settings
        assert file.read(encode(resolved)).settings == resolved
    assert before == RESOLVED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_the_same_campaign(encoding, tmp_path):
    path = write(FULL, tmp_path / "c.toml")
    clean = file.read(path).settings
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert file.read(path).settings == clean


def test_paths_are_relative_to_the_file(tmp_path):
    path = write(FULL | {"mask": {"source": "../m.fits"}}, tmp_path / "c.toml")
    assert file.read(path).settings.mask.source.file == str(tmp_path.parent / "m.fits")


def test_a_job_larger_than_memory_is_refused_with_what_would_fit(tmp_path):
    with pytest.raises(mcsim.InputError, match=r"needs [\d,]+ GB.*set compress_lmax = 48"):
        predict(campaign(256, low={"kind": "qml", "solver": "dense"}), tmp_path)
