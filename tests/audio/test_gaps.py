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
        '0.250000\t0.260000\t"a\n1.500000\t2.000000\tb"\n',
        "0.250000\t0.260000\t0.500000\n1.500000\t2.000000\t0.700000\n",
        'start,end,label\n0.25,0.26,"two\n3,4 lines"\n1.5,2,b\n',
        ",start,stop\n0,0.25,0.26\n1,1.5,2.0\n",
        "0,0.25,0.26\n1,1.5,2.0\n",
        "The start and the end of each gap\n0.25,0.26\n1.5,2\n",
        "Take 2 of 3\n0.25 0.26\n1.5 2\n",
        "Session 2 2024\n0.25\t0.26\n1.5\t2\n",
        "Begin Time - hh:mm:ss.ms\tEnd Time - ss.msec\n00:00:00.250\t0.26\n00:00:01.500\t2.0\n",
        "click,0.25,0.26\ndropout,1.5,2\n",
        "0.25,0.26,0.01\n1.5,2,0.5\n",
        '"start" "end"\n"1" 0.25 0.26\n"2" 1.5 2\n',
        "Start time (s)  End time (s)\n0.25 0.26\n1.5 2\n",
        "# start duration\n2.5e-01 1.0e-02\n1.5e+00 5.0e-01\n",
        "id,onset,offset\n1,0.25,0.26\n2,1.5,2\n",
        "file,offset,duration\na.wav,0.25,0.01\na.wav,1.5,0.5\n",
        "startMs,length_ms\n250,10\n1500,500\n",
        "start_ms;end_ms\n250,0;260,000\n1500;2000\n",
        "#,Start,End\n1,0.25,0.26\n2,1.5,2\n",
        "line\ttmin\ttext\ttmax\n1\t0.250000\ta\t0.260000\n2\t1.500000\tb\t2.000000\n",
        "TIME,VALUE,DURATION,LABEL\n0.250000000,1,0.010000000,a\n1.500000000,2,0.500000000,b\n",
        "#,Name,Start,End,Length\nR1,a,0:00.250,0:00.260,0:00.010\nR2,7,1.500,2.000,0.500\n",
        "Selection\tView\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\n1\tA 1\t0.25\t0.26\t9\n2\tA 1\t1.5\t2\t9\n",
        "Name\tStart\tDuration\tTime Format\nM\t0:00.250\t0:00.010\tdecimal\nN\t12000\t4000\t8000 Hz\n",
        "1\n00:00:00,250 --> 00:00:00,260\n3 4\n\n2\n00:00:01,500 --> 00:00:02,000\nb\n",
        "WEBVTT\n\n00:00.250 --> 00:00.260 align:start\na\n\n00:01.500 --> 00:02.000\nb\n",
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
        ('start_ms,end_ms\n"1,500","1,520"\n', "line 2: '1,500' is ambiguous"),
        ("start_ms;end_ms\n990;1.010\n", "'1.010' is ambiguous"),
        ('start,end\n999.5,"1,000"\n', "'1,000' is ambiguous"),
        ("0.5,0.1\n", "before it starts"),
        ("start_sample,end_sample\n1,2\n", "'start_sample', 'end_sample' are not times in seconds"),
        ("Start (frames);Length (frames)\n1;2\n", "not times in seconds"),
        ("id,debut_du_trou,x\n1,1.5,1.52\n", "'id', 'debut_du_trou', 'x'"),
        ("#,a,b\n1,1.5,1.52\n", "'#', 'a', 'b'"),
        ("a b\n1.5 1.52\n", "'a', 'b'"),
        ("# start_sample end_sample\n1 2\n", "not times in seconds"),
        ("start,duration\n0.1\t0.2\n", "line"),
        (",start\n0,1.25\n", "'start' are not"),
        ("start_h,end_h\n1,2\n", "not times in seconds"),
        ("1,1.5,1.52\n2,2.5,oops\n", "line 2"),
        ("time,value\n0.5,1\n", "'time', 'value'"),
        ("0.500000000,1,0.020000000,a\n1.200000000,2,0.050000000,b\n", "ambiguous"),
        ("0.5,0.7,0.1\n", "ambiguous"),
        ("1,1.5,1.52\n", "ambiguous"),
        ("#,Name,Start,End\nR1,a,1.3.00,1.4.00\n", "line 2"),
        ("Name\tStart\tDuration\tTime Format\nM\t0:01:10\t0:00:02\t30 fps\n", "line 2"),
        ("1.000000\t1.000000\tclick\n2.000000\t2.000000\tclick\n", "points, which have no length"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(
    st.lists(st.tuples(st.integers(0, 10**7), st.integers(1, 999)), min_size=1, max_size=5),
    st.sampled_from(["start", "Onset", "Begin Time (s)", "tmin", "start_time", "From"]),
    st.sampled_from(["end", "Stop", "offset", "End [sec]", "duration", "Length (s)"]),
    st.permutations(range(4)),
    st.sampled_from(",;\t"),
    st.booleans(),
)
def test_named_columns_in_any_order(read, spans, start_name, other_name, order, mark, clock):
    def written(ms):
        return (
            f"{ms // 3600_000}:{ms // 60_000 % 60:02}:{ms % 60_000 / 1000:06.3f}" if clock else str(ms / 1000)
        )

    lasting = other_name in ("duration", "Length (s)")
    rows = [("", start_name, other_name, "score")] + [
        (str(index), written(start), written(length if lasting else start + length), "0.5")
        for index, (start, length) in enumerate(spans)
    ]
    text = "\n".join(mark.join(row[at] for at in order) for row in rows)
    assert read(text) == sorted((start / 1000, (start + length) / 1000) for start, length in spans)


@pytest.mark.parametrize("text", ["1\t1\ta\n1.5\t2\tb\n", "#,Name,Start,End\nM1,a,1.0,\nR1,b,1.5,2.0\n"])
def test_a_point_among_regions_is_named(read, text):
    with pytest.warns(UserWarning, match="at 1 s are points"):
        assert read(text) == [(1.5, 2.0)]
