"""The Siemens protocol parser."""

from hypothesis import given
from hypothesis import strategies as st

from bids_qmri.dicom.ascconv import flatten, parse_ascconv
from bids_qmri.dicom.header import Header, read_header

NAMES = st.builds("{}{}".format, st.text("alTRdFreE", min_size=1, max_size=8), st.sampled_from(["", "[0]", "[13]"]))
KEYS = st.lists(NAMES, min_size=1, max_size=3).map(".".join)
TEXT = st.text(st.characters(codec="latin-1", exclude_characters='"\n'), max_size=20)
ENTRIES = st.one_of(
    st.integers(-(2**63), 2**63).map(lambda n: (str(n), n)),
    st.integers(0, 2**32).map(lambda n: (hex(n), n)),
    st.floats(allow_nan=False, allow_infinity=False).map(lambda x: (repr(x), x)),
    st.tuples(st.sampled_from(['"', '""']), TEXT).map(lambda each: (each[0] + each[1] + each[0], each[1])),
)


def block(lines, ending="\n"):
    return ending.join(
        ["<XProtocol> a = 1", '"### ASCCONV BEGIN object=x ###', *lines, '### ASCCONV END ###"', "b = 2"]
    )


@given(
    st.dictionaries(KEYS, ENTRIES),
    st.sampled_from(["=", " = ", "\t = \t"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["", "  # remark"]),
)
def test_what_is_written_is_read(entries, equals, ending, remark):
    lines = [f"{key}{equals}{text}{remark}" for key, (text, _) in entries.items()]
    assert parse_ascconv(block(lines, ending)) == {key: value for key, (_, value) in entries.items()}


@given(st.lists(st.text().filter(lambda line: "=" not in line and "ASCCONV" not in line)), st.randoms())
def test_other_lines_change_nothing(noise, random):
    lines = [*noise, "alTR[1] = 100000", "alTR.__attribute__.size = 128"]
    random.shuffle(lines)
    assert parse_ascconv(block(lines)) == {"alTR[1]": 100000}


@given(st.text(), st.integers(0, 200))
def test_any_value_and_any_cut_give_plain_entries(value, cut):
    parsed = parse_ascconv(block([f"key = {value}"])[:cut])
    assert "a" not in parsed and all(type(each) in (int, float, str) for each in parsed.values())


@given(st.lists(st.integers(), min_size=1, max_size=5))
def test_the_toolbox_nesting_reads_like_the_text(values):
    nested = {"sWiPMemBlock": {"alFree": values if len(values) > 1 else values[0]}}
    header = Header({"CSASeriesHeaderInfo": {"MrPhoenixProtocol": nested}})
    assert [header.setting(f"sWipMemBlock.alFree[{n}]") for n in range(len(values))] == list(map(float, values))
    assert len(flatten(nested)) == len(values)


def test_real_protocols(shared):
    for folder, times in (("siemens-classic", [5190, 7650]), ("siemens-xa30", [10000, 12460])):
        header = read_header(next((shared / "data/dicom" / folder).glob("*/*")))
        assert [header.setting(f"alTE[{n}]") for n in (0, 1)] == times
        assert header.number("PhaseEncodingDirectionPositive") == 1
