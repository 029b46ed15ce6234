import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from nibabel.orientations import aff2axcodes

from bids_qmri.dataset.plain import read_numbers, read_reference
from bids_qmri.errors import InputError
from bids_qmri.imaging.formats import read_series
from bids_qmri.imaging.image import Image
from bids_qmri.imaging.stimulate import DATA_TYPES, read_stimulate, write_stimulate
from bids_qmri.settings.series import InputSettings

AFFINE = np.array([[0.3, 0.1, 0, 5], [-0.1, 0.3, 0.2, -7], [0, -0.05, 1.5, 2], [0, 0, 0, 1]])
HEADER = {"numDim": "2", "dim": "3 2", "fov": "6 8", "dataType": "WORD"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


def _pair(folder, **changes):
    (folder / "b.sdt").write_bytes(bytes([0, 1, 0, 2, 0, 3, 1, 0, 255, 255, 0, 6]))
    (folder / "b.spr").write_text("".join(f"{key}: {value}\r\n" for key, value in (HEADER | changes).items()))
    return folder / "b.spr"


@given(
    arrays(st.sampled_from(list(DATA_TYPES.values())), array_shapes(min_dims=3, max_dims=4, min_side=2, max_side=4)),
    st.booleans(),
)
def test_stimulate_round_trip(folder, data, big_endian):
    write_stimulate(Image(data, AFFINE), folder / "a.sdt", big_endian=big_endian)
    back = read_stimulate(folder / "a.spr")
    np.testing.assert_array_equal(back.data, data, strict=True)
    np.testing.assert_allclose(back.affine, AFFINE)


def test_stimulate_bytes(folder):
    image = read_stimulate(_pair(folder))
    assert image.data[..., 0].T.tolist() == [[1, 2, 3], [256, -1, 6]]
    assert image.grid.voxel_size.tolist() == [2, 4, 1]
    with pytest.raises(InputError, match=r"24 bytes, but b\.sdt has 12"):
        read_stimulate(_pair(folder, dataType="REAL"))
    with pytest.raises(InputError, match="range of BYTE"):
        write_stimulate(image, folder / "c.sdt", "BYTE")


@given(
    st.sampled_from([*HEADER, "origin", "interval", "endian", "sdtOrient", "rasMatrix"]),
    st.lists(st.sampled_from(["0", "2", "3", "-1", "1e300", "nan", "1,5", "x", "0.5"]), max_size=13).map(" ".join),
)
def test_any_header_gives_an_image_or_a_message(folder, key, value):
    try:
        image = read_stimulate(_pair(folder, **{key: value}))
        assert image.data.size == 6 and image.grid.voxel_volume > 0
    except InputError as error:
        assert "b.spr" in str(error)


def test_real_stimulate_file_is_the_right_way_up(shared):
    image = read_stimulate(shared / "data/stimulate/spr.sdt")
    assert aff2axcodes(image.affine) == ("L", "A", "S")
    assert np.abs(image.grid.centre).max() < 30
    # Low slices hold the cerebellum, behind the centre of the brain higher up.
    low, high = (image.grid.positions()[:, :, k][image.data[:, :, k] > image.data.mean()][:, 1].mean() for k in (6, 20))
    assert low < high - 10


@pytest.mark.parametrize(("width", "header"), [(64, 0), (128, 0), (256, 0), (256, 14336)])
def test_raw_images(tmp_path, width, header):
    rows = np.add.outer(10 * np.arange(width), np.arange(width))
    (tmp_path / "i.0001").write_bytes(b"\x07" * header + rows.astype(">i2").tobytes())
    assert np.array_equal(read_series([tmp_path / "i.0001"]).data[..., 0, 0], rows.T)
    (tmp_path / "i.0002").write_bytes(bytes(2 * width**2 + 2))
    with pytest.raises(InputError, match="not a raw"):
        read_series([tmp_path / "i.0002"])


@pytest.mark.parametrize(("order", "first_slice"), [("time", [0, 2, 4]), ("slice", [0, 1, 2])])
def test_flat_stacks(tmp_path, order, first_slice):
    (tmp_path / "stack").write_bytes(np.repeat(np.arange(6), 16).astype("<i2").tobytes())
    settings = InputSettings(slices=2, stack_order=order, raw_width=4, raw_byte_order="little")
    assert read_series([tmp_path / "stack"], settings).data[1, 1, 0].tolist() == first_slice


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=9),
    st.sampled_from(["\n", "\r\n", " ", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_reference_files(folder, values, separator, encoding):
    (folder / "r.txt").write_bytes(separator.join(map(repr, values)).encode(encoding))
    expected = [np.nan if value > 33333 else value for value in values]
    np.testing.assert_array_equal(read_reference(folder / "r.txt", len(values))[:, 0], expected)


@pytest.mark.parametrize("text", ["", "0,5\n1,5", "1\n2 3", "1\nx", "nan\n1"])
def test_doubtful_numbers_are_refused(folder, text):
    (folder / "r.txt").write_text(text)
    with pytest.raises(InputError, match=r"r\.txt"):
        read_numbers(folder / "r.txt")


@pytest.mark.parametrize(("numbers", "warned"), [((1, 10, 2), True), ((1, 2, 10), False)])
def test_a_shells_order_is_noticed(tmp_path, caplog, numbers, warned):
    paths = [tmp_path / f"i.{number}" for number in numbers]
    for path in paths:
        path.write_bytes(bytes(8192))
    read_series(paths)
    assert ("10 before 2" in caplog.text) == warned
