import gzip

import numpy as np
import pytest
from scipy import ndimage

from bids_qmri.imaging.compression import write_parts


@pytest.mark.parametrize("header_bytes", [352, 90_000])  # the second exceeds what deflate can refer back to
def test_the_standard_library_reads_back_what_was_written(tmp_path, header_bytes):
    rng = np.random.default_rng(0)
    header = rng.bytes(header_bytes)
    parts = [header[-352:], b"", rng.bytes(100_000), bytes(70_000)]  # the first may be coded as a copy of the header
    for name, unpack in (("a.nii.gz", gzip.decompress), ("a.nii", bytes)):
        write_parts(tmp_path / name, header, map(memoryview, parts))
        assert unpack((tmp_path / name).read_bytes()) == header + b"".join(parts)


def test_compressed_bytes_do_not_depend_on_where_the_compressor_lies_in_memory(tmp_path):
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.normal(size=(60, 60, 60)), 2)
    blobs = (field / field.std() - 2.5).clip(0, 1).astype(np.float32)  # like lesions, on which ISA-L alone varies
    ballast, results = [], set()
    for size in rng.integers(80_000, 90_000, 1000):
        ballast.append(np.empty(size, np.uint8))
        write_parts(tmp_path / "a.nii.gz", bytes(352), [blobs.ravel().data])
        results.add((tmp_path / "a.nii.gz").read_bytes())
    assert len(results) == 1
