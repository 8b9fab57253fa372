"""Whatever a table holds, a reader gives finite numbers or a refusal that names the file."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcsim.base.errors import InputError
from mcsim.io.beams import read_beam
from mcsim.io.matrices import read_covariance
from mcsim.io.noise import read_noise_spectrum
from mcsim.io.source import Source
from mcsim.io.spectra import read_spectra

pytestmark = pytest.mark.filterwarnings("error")

READERS = [
    (lambda path: read_spectra(Source(path), 3), (6, 4)),
    (lambda path: read_spectra(Source(path, form="Dl", units="K^2"), 3), (6, 4)),
    (lambda path: read_beam(Source(path, field=1), 3), (2, 4)),
    (lambda path: read_beam(Source(path), 3), (2, 4)),
    (lambda path: read_noise_spectrum(Source(path), 3), (3, 4)),
    (lambda path: read_covariance(Source(path), 1, 3), (1, 3, 1, 3)),
]
SOUND = "l TT EE \n 2 900 3 \n 3 900 4 \n 4 950 5"
WORDS = st.sampled_from(
    [*'\n\t,;#"|0', "", "nan", "inf", "-1", "1e308", "1D-400", "2,5", "ell", "TE", "T", "[K^2]"]
) | st.text(max_size=4)
MAGIC = [b"", b"\x1f\x8b", b"\x93NUMPY\x01\x00", b"SIMPLE  =", b"\xff\xfe"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("any") / "table"


def check(path, content):
    path.write_bytes(content)
    for read, shape in READERS:
        try:
            values = read(str(path)).values
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
        else:
            assert values.shape == shape
            assert np.isfinite(values).all()


@given(st.sampled_from(MAGIC), st.binary() | st.text().map(str.encode))
def test_any_bytes(path, magic, content):
    check(path, magic + content)


@settings(max_examples=150)
@given(st.dictionaries(st.integers(0, 14), WORDS, max_size=3))
def test_a_sound_table_with_a_few_words_changed(path, changes):
    words = [changes.get(i, word) for i, word in enumerate(SOUND.split(" "))]
    check(path, " ".join(words).encode())
