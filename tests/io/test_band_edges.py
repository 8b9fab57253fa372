import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from refusals import refused

from mcsim.io.source import Source
from mcsim.io.tables import read_band_edges

LAYOUTS = {
    "edges": lambda first, end: [[*first, end[-1]]],
    "first, last": lambda first, end: [first, end - 1],
    "first, next first": lambda first, end: [first, end],
    "first, last, centre": lambda first, end: [first, end - 1, (first + end - 1) / 2],
    "centre, first, last": lambda first, end: [(first + end - 1) / 2, first, end - 1],
    "halves": lambda first, end: [first - 0.5, end - 0.5],
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("bands") / "bands.txt"

    def read(text, **facts):
        path.write_text(text)
        return read_band_edges(Source(str(path), **facts))

    return read


@settings(max_examples=60)
@given(
    st.sampled_from(list(LAYOUTS)),
    st.lists(st.integers(1, 12), min_size=3, max_size=6),
    st.sampled_from([" ", ",", ";"]),
)
def test_every_layout_gives_the_edges(read, layout, steps, gap):
    edges = np.cumsum(steps)
    rows = np.transpose(LAYOUTS[layout](edges[:-1], edges[1:]))
    assert read("\n".join(gap.join(map(str, row)) for row in rows)) == tuple(edges)


def test_a_row_of_edges_one_band_and_a_picked_column(read):
    assert read("2, 12, 22") == (2, 12, 22)
    assert read("first last centre\n2 11 6.5") == (2, 12)
    assert read("bin lmin lmax\n0 2 11") == (2, 12)
    assert read("bin edge\n0 2\n1 12\n2 22", field="edge") == (2, 12, 22)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("6.5\n16.5\n26.5", ["bad bands", "6.5 (line 1)"]),
        ("ell_eff\n7\n18\n29", ["bad bands", "ell_eff", "field = 0"]),
        ("2\n22\n12", ["bad bands", "12 (line 3)", "22"]),
        ("2 11 6.5\n12 21 16.5\n32 41 36.5", ["bad bands", "l = 32 (line 3)", "l = 21"]),
        ("2 11 6.5\n12 nan 16.5\n22 31 26.5\n32 41 36.5", ["not finite", "(line 2)"]),
        ("#REF!\n12\n22", ["bad row", "line 1"]),
        ("edge\nn/a\n12\n22", ["bad row", "line 2"]),
        ("about 2\n12\n22", ["bad row", "line 1"]),
        ("2\n#REF!\n22", ["bad row", "line 2"]),
        ("5", ["bad bands", "one edge"]),
    ],
)
def test_refusals(read, text, notice):
    with refused(*notice):
        read(text)
