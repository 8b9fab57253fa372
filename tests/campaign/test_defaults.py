import numpy as np
import pytest
from campaigns import campaign
from refusals import refused

import mcsim
from mcsim.config import file
from mcsim.costs import effort

HYBRID = {
    "flat": {"kind": "pcl", "bands": 10},
    "weighted": {"kind": "pcl", "bands": 10, "epsilon": 0.2},
    "best": {"kind": "hybrid", "inputs": ["flat", "weighted"]},
}


def test_exact_serves_everywhere_and_takes_probes_where_those_are_cheaper():
    fine = file.read(campaign(256, **HYBRID)).settings.estimators
    assert fine["flat"].models == ("scalar", "narrow_kernel", "exact")
    assert (fine["best"].models, fine["best"].weights_model) == (("exact",), "exact")
    assert {config.exact_accuracy for config in fine.values()} == {0.01}
    assert not file.read(campaign(4)).specs["flat"].accuracy
    assert (
        not file.read(campaign(256), {"estimators.flat.exact_accuracy": 0}).specs["flat"].accuracy
    )


def test_an_exact_covariance_that_will_take_long_gives_its_time_and_the_quick_model():
    assert not effort.notices_of_exact(file.read(campaign(64)), 0.8, 1)
    notice = effort.notices_of_exact(file.read(campaign(2048)), 0.8, 1)["flat"]
    assert notice.kind == "slow covariance" and "narrow_kernel" in notice
    estimator = mcsim.build(campaign())["flat"]
    assert not effort.notice_of_exact(
        estimator.observation._experiment.settings, estimator._built.spec, 0.8
    )


@pytest.mark.parametrize(
    ("keys", "wanted"),
    [
        ({}, np.float32),
        ({"a_lens": 0}, np.float64),
        ({"a_lens": 0, "noise": {"sigma_p_uk": 1}}, np.float32),
        ({"a_lens": 0, "precision": "single"}, np.float32),
        ({"beam_fwhm_arcmin": 3000}, np.float64),
    ],
)
@pytest.mark.filterwarnings("ignore:the beam falls")
def test_the_precision_is_double_where_single_would_bury_a_field(keys, wanted):
    assert mcsim.Observation(nside=8, **keys)._experiment.model.precision == wanted


def test_a_finer_grid_cannot_override_the_pixel_window():
    with refused("conflicting keys", "simulate_nside", "pixel_window"):
        mcsim.Observation(nside=8, simulate_nside=16, pixel_window=False)


@pytest.mark.parametrize(
    "text", ["0\n12\n22\n32\n42\n", "2 11 6.5\n12 21 16.5\n22 31 26.5\n32 41 36.5\n"]
)
def test_a_file_of_bands_is_cut_at_lmax(text, tmp_path):
    (tmp_path / "bands.txt").write_text(text)
    table = campaign(16, flat={"kind": "pcl", "bands": tmp_path / "bands.txt"})
    assert file.read(table).settings.estimators["flat"].bands == (2, 12, 22, 32)
    with refused("bad value", "bands.txt", "lmax, 8"):
        file.read(table, {"estimators.flat.lmax": 8})
