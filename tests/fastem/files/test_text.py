"""Tables as pandas and spreadsheets save them."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fastem
from fastem.files.parameters import read_parameter
from tests import support

pytestmark = pytest.mark.quick

H = np.round(support.white(0, 9, 4), 3)
LINES = [",".join(f"({x.real}{x.imag:+}j)" for x in row) for row in H]
PAIRS = [",".join(map(str, row)) for row in H.view(float)]


def saved(tmp_path, lines, encoding="utf-8"):
    (path := tmp_path / "table.csv").write_text("\n".join(lines) + "\n", encoding=encoding)
    return path


@pytest.mark.parametrize("index", [range(9), [7, 3, 8, 0, 5, 1, 2, 6, 4], range(10, 100, 10), [0, 1, 2] * 3])
@pytest.mark.parametrize("header", [",0,1,2,3", "Unnamed: 0,0,1,2,3", "index,h0,h1,h2,h3"])
def test_an_index_is_no_antenna(tmp_path, index, header):
    lines = [header, *(f"{i},{line}" for i, line in zip(index, LINES, strict=True))]
    np.testing.assert_array_equal(fastem.load_channels(saved(tmp_path, lines)), H)


def test_two_round_trips_add_two_indices(tmp_path):
    lines = [",Unnamed: 0,0,1,2,3", *(f"{i},{40 - 3 * i},{line}" for i, line in enumerate(LINES))]
    np.testing.assert_array_equal(fastem.load_channels(saved(tmp_path, lines)), H)


def test_a_first_row_of_whole_numbers_is_kept(tmp_path):
    found = fastem.load_channels(saved(tmp_path, ["1,0,0,1,1,0,-1,0", *PAIRS]), csv_layout="interleaved")
    np.testing.assert_array_equal(found, [[1, 1j, 1, -1], *H])


@pytest.mark.parametrize("title", [[], ["Measurement 2"], ["Site 7, run 12", ""]])
@pytest.mark.parametrize("separator", [";", " ", "\t"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_decimal_commas_under_a_title(tmp_path, title, separator, encoding):
    lines = [line.replace(",", separator).replace(".", ",") for line in PAIRS]
    path = saved(tmp_path, [*title, *lines[:4], "", *lines[4:]], encoding)
    np.testing.assert_array_equal(fastem.load_channels(path, csv_layout="interleaved"), H)


def test_pilots_in_one_column_with_decimal_commas(tmp_path):
    path = saved(tmp_path, ["0,5", "-0,25", "1,0625"])
    np.testing.assert_array_equal(read_parameter(path, "pilots", np.inf), [0.5, -0.25, 1.0625])


def test_a_clean_file_takes_little_memory(tmp_path):
    h = support.white(0, 3000, 32)
    np.savetxt(path := tmp_path / "h.csv", h.view(float), delimiter=",")
    tracemalloc.start()
    found = fastem.load_channels(path, csv_layout="interleaved")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, h)
    assert peak < 2 * path.stat().st_size


def test_a_damaged_first_row_is_no_header(tmp_path):
    with pytest.raises(ValueError, match="line 2 has the cell 'about"):
        read_parameter(saved(tmp_path, ["re,im", "about 0.1,1.8", "0.5,0.2", "0.7,0.4", "0.1,0.3"]), "pilots", np.inf)


PARTS = st.one_of(st.integers(-3, 3), st.integers(-999, 999).map(lambda x: x / 8))


@pytest.mark.filterwarnings("ignore:.*(read as data|two numbers|looks like an index)")
@settings(max_examples=300)
@given(
    st.integers(1, 3).flatmap(
        lambda n: st.lists(st.lists(PARTS, min_size=2 * n, max_size=2 * n), min_size=1, max_size=7)
    ),
    st.sampled_from(["%g", "%.3f", "%.6e", "%+g"]),
    st.sampled_from([",", ";", "\t", " ", ", "]),
    st.sampled_from(["", "names", "comment", "title"]),
)
def test_a_table_comes_back_whole(tmp_path_factory, rows, form, separator, heading):
    assume(rows[0] not in ([0, 1, 2, 3], [0, 1, 2, 3, 4, 5]))
    names = separator.join(f"{part}{n}" for n in range(len(rows[0]) // 2) for part in ("re", "im"))
    above = {"": [], "names": [names], "comment": [f"# {names}"], "title": ["Site 7, run 12", names]}[heading]
    path = saved(tmp_path_factory.mktemp("table"), [*above, *(separator.join(form % x for x in row) for row in rows)])
    found = fastem.load_channels(path, antenna_axis=1, csv_layout="interleaved")
    np.testing.assert_array_equal(found, np.array(rows, float).view(complex))


def test_a_first_line_that_counts_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="line 1 may number the columns or be data, and is read as a header"):
        assert len(fastem.load_channels(saved(tmp_path, ["0,1,2,3,4,5,6,7", *PAIRS]), csv_layout="interleaved")) == 9
    with pytest.warns(UserWarning, match="is read as data"):
        assert read_parameter(saved(tmp_path, ["0, 1", "0.5, 0.25"]), "pilots", np.inf).tolist() == [1j, 0.5 + 0.25j]
