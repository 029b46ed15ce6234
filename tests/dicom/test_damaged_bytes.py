"""The parsers of Siemens protocols and STIMULATE headers return, or raise InputError, whatever bytes they get."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_qmri.dicom.ascconv import parse_ascconv
from bids_qmri.dicom.header import CSA_SERIES, PROTOCOL, Header
from bids_qmri.dicom.parameters import repetition_times, standard_values
from bids_qmri.errors import InputError
from bids_qmri.imaging.stimulate import read_stimulate

SIEMENS = b"""### ASCCONV BEGIN ###
tSequenceFileName = ""%CustomerSeq%\\b1map""
alTR[0] = 20000
alTR[1] = 100000  # remark
sPrepPulses.ucMTC = 0x1
sWipMemBlock.alFree[4] = 140
sWipMemBlock.alFree[13] = 33800
sKSpace.lPhaseEncodingLines = 48
sPat.lAccelFactPE = 2
### ASCCONV END ###"""
STIMULATE = b"""numDim: 3
dim: 4 3 2
origin: -1.5 2 0
fov: 8 6 4
interval: 2 2 2
dataType: WORD
sdtOrient: ax
endian: ieee-le
"""
# The long pieces would stall a parser whose time grows with the square of a line's length.
LONG = [piece * 100_000 for piece in (b"9", b" ", b'"', b"a.", b"1 ", b"\n")] + [b"9" * 100_000 + b"x"]
NASTY = [b"\0", b"\xff\xfe", b"-", b"0", b"1e999", b"1e-320", b"nan", b"0x", b":", b"=", b"\nrasMatrix: 1 0 ", *LONG]
EDITS = st.lists(
    st.tuples(st.integers(0, 300), st.integers(0, 12), st.binary(max_size=6) | st.sampled_from(NASTY)), max_size=4
)


def damaged(raw, edits):
    for place, removed, inserted in edits:
        start = place % (len(raw) + 1)
        raw = raw[:start] + inserted + raw[start + removed :]
    return raw


@settings(max_examples=150)
@given(EDITS)
def test_a_damaged_siemens_protocol(edits):
    protocol = parse_ascconv(damaged(SIEMENS, edits).decode("latin-1"))
    assert all(type(value) in (int, float, str) for value in protocol.values())
    header = Header({"SequenceName": "seste1d3d2", CSA_SERIES: {PROTOCOL: protocol}})
    values = standard_values(header)
    assert edits or (repetition_times(header), values["MixingTime"]) == ([0.02, 0.1], 0.0338)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stimulate")
    np.arange(24, dtype="<i2").tofile(folder / "image.sdt")
    return folder


@settings(max_examples=150)
@given(EDITS)
def test_a_damaged_stimulate_header(folder, edits):
    (folder / "image.spr").write_bytes(damaged(STIMULATE, edits))
    image = None
    with suppress(InputError):
        image = read_stimulate(folder / "image.spr")
        assert image.data.nbytes == 48 and np.isfinite(image.affine).all()
    assert edits or image.data[3, 2, 1] == 23


@pytest.mark.parametrize("piece", LONG, ids=range(len(LONG)))
def test_a_very_long_value(folder, piece):
    assert parse_ascconv(SIEMENS.replace(b"= 48", b"= 48" + piece).decode())["alTR[1]"] == 100000
    (folder / "image.spr").write_bytes(STIMULATE.replace(b"dim: 4", b"dim: 4" + piece + b" 7"))
    with pytest.raises(InputError, match="dim"):
        read_stimulate(folder / "image.spr")
