import pytest
from audiobayes.audio import InputError, read_gaps
from hypothesis import given
from hypothesis import strategies as st

GAPS = [(0.25, 0.26), (1.5, 2.0)]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("gaps") / "gaps.txt"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_gaps(path)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0.25\t0.26\tclick, loud\n\\\t100.0\t2000.0\n1.5\t2.0\t\n",
        "0,250000\t0,260000\t3\n1,500000\t2,000000\t4 5\n",
        "Dropouts in take 2\n\nstart,end\n1.5, 2\n,\n0.25, 0.26\n",
        'start,end\n"0,25","0,26"\n"1,5","2"\n',
        "sep=;\nlabel;End (s);Start (s)\n7;0,26;0,25\nb;2;1,5\n",
        "# found by ear\n0.25 0.26\n1.5 2e0",
        "0.25,0.26,clicks 3 4\n1.5,2,x;1;2\n",
    ],
)
def test_usual_forms(read, text):
    assert read(text) == GAPS


@given(
    st.lists(st.tuples(st.integers(0, 10**6), st.integers(1, 999)), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (", ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_any_spreadsheet_dialect(read, spans, marks, encoding, newline, header):
    gaps = [(start / 1000, (start + length) / 1000) for start, length in spans]
    rows = [("start", "end", "label")] * header + [(f"{a:.3f}", f"{b:.3f}", "coupé") for a, b in gaps]
    text = newline.join(marks[0].join(cell.replace(".", marks[1]) for cell in row) for row in rows)
    assert read(text, encoding) == sorted(gaps)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("start,end\n", "no gaps"),
        ("0.1,0.2\n0.3,oops\n", "line 2"),
        ("0.1s,0.2s\n0.3,0.4\n", "line 1"),
        ("0.1,0.2\n#VALUE!,0.4\n", "line 2"),
        ("0,25,0,26\n", "decimal mark"),
        ("0.5,0.1\n", "before it starts"),
        ("start,duration\n0.1,0.2\n", "not times in seconds"),
        ("start_ms,end_ms\n1,2\n", "not times in seconds"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
