"""What the fit leaves out to save time and memory changes no value in the object."""

import numpy as np
from nibabel.affines import from_matvec

from bids_qmri.mapping import fit
from tests import studies
from tests.ellipsoid import AFFINE, BODY, PROTOCOL, flash
from tests.studies import contents, load, maps_only


def test_little_memory_gives_the_same_bytes_and_too_little_is_refused(study, tmp_path, monkeypatch, warned):
    monkeypatch.setattr(fit, "VOXELS_PER_CHUNK", 2000)
    study.contrast("PDw")
    _, degrees, repetition_time, times = PROTOCOL["T1w"]
    for echo, time in enumerate(times, 1):  # off the grid, so that slabs need their neighbours' planes
        timing = {"FlipAngle": degrees, "RepetitionTimeExcitation": repetition_time, "EchoTime": time}
        signal = study.noisy(flash(degrees, repetition_time, time))
        study.save(
            f"anat/echo-{echo}_flip-2_mt-off_MPM", signal, AFFINE @ from_matvec(np.eye(3), [0.6, 0, 0]), **timing
        )
    assert study.run() == maps_only(study.root, tmp_path / "tight", "--mem-mb", 450) == 0
    assert np.isfinite(load(study.out, "R1map")[BODY]).all()
    assert contents(tmp_path / "tight/sub-01") == contents(study.out / "sub-01")
    assert maps_only(study.root, tmp_path / "none", "--mem-mb", 300) == 2
    assert "Grant more (--mem-mb)" in warned()


def test_far_air_is_not_fitted_unless_asked_for(study, tmp_path):
    wide = ((0, 24), (0, 0), (0, 0))
    for name, (slots, degrees, repetition_time, times) in PROTOCOL.items():
        for echo, time in enumerate(times, 1):
            signal = np.pad(flash(degrees, repetition_time, time, name == "MTw"), wide)
            noisy = abs(signal + 5 * (study.rng.normal(size=signal.shape) + 1j * study.rng.normal(size=signal.shape)))
            timing = {"FlipAngle": degrees, "RepetitionTimeExcitation": repetition_time, "EchoTime": time}
            study.save(f"anat/acq-{name}_echo-{echo}_{slots}_MPM", noisy, **timing)
    assert study.run() == studies.maps_only(study.root, tmp_path / "all", "--fit-air") == 0
    default, everywhere = (load(out, "R2starmap") for out in (study.out, tmp_path / "all"))
    assert np.isnan(default[-8:]).all()
    assert np.isfinite(everywhere[-8:]).all()
    np.testing.assert_allclose(default[np.pad(BODY, wide)], everywhere[np.pad(BODY, wide)], rtol=1e-4)
