"""The signal equations against values from the hMRI toolbox v1.0 and from independent calculations."""

import json

import numpy as np
import pytest
from scipy.optimize import least_squares

from bids_qmri.models import transmit
from bids_qmri.models.combination import combine
from bids_qmri.models.decay import fit_decay
from bids_qmri.models.flash import MTModel, dual_angle, flash_signal, variable_angle
from bids_qmri.models.multiparameter import FitOptions, Weighting, fit_maps

ANGLES = tuple(np.deg2rad([6, 21, 6]))
TIMES = [tuple(0.0023 * np.arange(1, count + 1)) for count in (8, 8, 6)]
UNEQUAL = [
    Weighting("PDw", np.deg2rad(6), 0.0237, (0.0022, 0.0047, 0.0072, 0.0097, 0.0122, 0.0147, 0.0172)),
    Weighting("T1w", np.deg2rad(20), 0.0187, (0.0025, 0.005, 0.0075, 0.01, 0.0125)),
    Weighting("MTw", np.deg2rad(6), 0.0237, (0.002, 0.0045, 0.007, 0.0095, 0.012, 0.0145), True),
]


def golden(shared, name):
    return json.loads((shared / "data/golden" / f"{name}.json").read_text())


def noisy_echoes(voxels, sds=(12, 12, 12)):
    rng = np.random.default_rng(0)
    parts = [
        s0 * np.exp(-20 * np.array(each.echo_times))[:, None] + rng.normal(0, sd, (each.echo_count, voxels))
        for s0, sd, each in zip((800, 780, 500), sds, UNEQUAL, strict=True)
    ]
    return np.concatenate(parts).astype("f4")


def test_known_signals_and_their_inversion():
    pdw, t1w, mtw = (flash_signal(1000, 1, angle, 0.025, mt) for angle, mt in zip(ANGLES, (0, 0, 0.02), strict=True))
    assert (pdw, t1w, mtw) == pytest.approx((85.9329, 98.8953, 52.2091), abs=1e-4)
    assert dual_angle(pdw, t1w, ANGLES[:2], (0.025, 0.025)) == pytest.approx((0.99995, 1000.0), rel=1e-5)
    assert dual_angle(pdw, t1w, ANGLES[:2], (0.025, 0.025), small_angle=True) == pytest.approx(
        (0.98945, 1002.5), rel=1e-5
    )
    assert MTModel().mtsat((pdw, t1w, mtw), ANGLES, [0.025] * 3) == pytest.approx(1.966, abs=1e-3)


def test_one_voxel_of_the_toolbox_with_unequal_repetition_times():
    s0, b1, angles = (589.24459, 607.56184), 1.0889211, tuple(np.deg2rad([6, 20]))
    assert dual_angle(*s0, angles, (0.0237, 0.0187), b1) == pytest.approx((1.3484728, 6214.1578), rel=1e-6)


@pytest.mark.parametrize("protocol", ["equal_TR", "unequal_TR"])
@pytest.mark.parametrize("variant", ["exact", "smallangle"])
def test_golden_r1_amplitude_and_mtsat(shared, protocol, variant):
    case, small = golden(shared, "mtsat")[protocol], variant == "smallangle"
    given, expected = case["inputs"], case["outputs"][variant]
    s0, b1 = np.array(given["S0"]).T, np.array(given["B1_ratio"])
    angles, times = np.deg2rad(given["flip_deg"]), np.array(given["TR_ms"]) / 1000
    np.testing.assert_allclose(
        variable_angle(s0[:2], angles[:2], times[:2], b1, small), [expected["R1_per_s"], expected["A"]]
    )
    for model, key in ((MTModel(), "MTsat_helms_C0p4"), (MTModel("lipp", 1.2), "MTsat_lipp_C1p2")):
        np.testing.assert_allclose(model.mtsat(s0, angles, times, b1, small), expected[key], rtol=1e-6)


@pytest.mark.parametrize("method", ["OLS", "WLS1", "WLS3"])
def test_golden_decay(shared, method):
    case = golden(shared, "estatics")
    echoes = np.concatenate([np.array(case["inputs"][name]).T for name in ("PDw", "T1w", "MTw")])
    fit = fit_decay(echoes, TIMES, method.lower())
    np.testing.assert_allclose(fit.r2star, case["outputs"][method]["R2s_per_s"], atol=2e-4)
    np.testing.assert_allclose(fit.s0.T, case["outputs"][method]["S0"], rtol=1e-5)


def test_golden_error_propagation(shared):
    """With the toolbox's independent errors of S0, our derivatives give its errors of the maps."""
    case = golden(shared, "error_maps")["unequal_TR"]
    given, expected = case["inputs"], case["outputs"]["exact"]
    s0, sd, b1 = np.array(given["S0"]).T, np.array(given["dS0"]).T, np.array(given["B1_ratio"])
    protocol = np.deg2rad(given["flip_deg"]), np.array(given["TR_ms"]) / 1000

    def maps(signals):
        return np.array(
            [
                *variable_angle(signals[:2], *(each[:2] for each in protocol), b1),
                MTModel().mtsat(signals, *protocol, b1),
            ]
        )

    squares = sum(((maps(s0 + 1e-5 * sd * unit[:, None]) - maps(s0)) / 1e-5) ** 2 for unit in np.eye(3))
    np.testing.assert_allclose(
        np.sqrt(squares), [expected[key] for key in ("dR1_per_s", "dA", "dMTsat_helms_C0p4")], rtol=1e-3
    )


def test_golden_transmit(shared):
    case = golden(shared, "afi")
    b1 = transmit.fit_afi(np.array(case["inputs"]["S_TR1"]), np.array(case["inputs"]["S_TR2"]), np.pi / 3, (0.02, 0.1))
    np.testing.assert_allclose(100 * b1, case["outputs"]["B1_percent"], atol=1e-4)
    case = golden(shared, "seste")
    given, expected = case["inputs"], case["outputs"]["nAmbiguousAngles_2"]
    fit = transmit.fit_stimulated_echo(
        np.array(given["SE"]), np.array(given["STE"]), np.deg2rad(given["flip_deg"]), 0.0338, 1.192
    )
    np.testing.assert_allclose(
        [100 * fit.b1, 100 * fit.sd], [expected["B1_percent"], expected["SD_percent"]], atol=1e-3
    )


def test_one_voxel_of_the_toolbox_for_the_decay_and_for_stimulated_echoes():
    echoes = np.array([
        575.86, 544.95, 511.15, 497.25, 470.95, 464.78, 438.59, 419.63, 699.46, 683.7, 633.26, 621.55, 595.68, 560.79,
        528.56, 500.42, 512.9, 475.28, 449.24, 440.11, 404.93, 380.15,
    ])  # fmt: skip
    for method, r2star in (("ols", 20.726827), ("wls1", 20.570543), ("wls3", 20.575687)):
        assert fit_decay(echoes[:, None], TIMES, method).r2star[0] == pytest.approx(r2star, abs=2e-4)
    spin = [712.37, 788.76, 878.48, 935.04, 973.57, 995.65, 990.83, 957.87, 913.91, 857.93, 766.63]
    stimulated = [316.23, 280.52, 248.29, 184.82, 117.72, 40.8, 53.61, 143.8, 220.1, 275.71, 307.66]
    fit = transmit.fit_stimulated_echo(
        np.array(spin), np.array(stimulated), np.deg2rad(range(115, 60, -5)), 0.0338, 1.192
    )
    assert (100 * fit.b1, 100 * fit.sd) == pytest.approx((102.0399, 0.4955), abs=1e-3)


def test_afi_has_its_known_small_bias():
    signals = transmit.afi_signals(1.0, 1.0, 1.1 * np.pi / 3, (0.02, 0.1))
    assert transmit.fit_afi(*signals, np.pi / 3, (0.02, 0.1)) == pytest.approx(1.097, abs=5e-4)


def test_nlls_agrees_with_scipy():
    echoes, times = noisy_echoes(20, (40, 40, 40)), [each.echo_times for each in UNEQUAL]
    fit, which = fit_decay(echoes, times, "nlls"), np.repeat(range(3), [len(each) for each in times])
    for voxel, signal in enumerate(echoes.T):
        best = least_squares(
            lambda p, s=signal: p[which] * np.exp(-p[3] * np.concatenate(times)) - s, [800, 800, 500, 20]
        ).x
        np.testing.assert_allclose([*fit.s0[:, voxel], fit.r2star[voxel]], best, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_maps_do_not_depend_on_the_intensity_scale(scale):
    plain, scaled = (fit_maps(noisy_echoes(50) * np.float32(each), UNEQUAL) for each in (1, scale))
    for name in ("R1map", "R2starmap", "MTsat", "error R2starmap"):
        np.testing.assert_allclose(scaled[name], plain[name], rtol=1e-3)


def test_unusable_echoes_are_left_out_and_undetermined_voxels_are_nan():
    echoes = noisy_echoes(3, (0, 0, 0))
    echoes[[0, 9], 0], echoes[:, 1], echoes[-6:, 2] = (np.nan, -4), 0, np.nan
    maps = fit_maps(echoes, UNEQUAL)
    np.testing.assert_allclose(maps["R2starmap"], [20, np.nan, 20], rtol=1e-4)
    assert np.isnan(maps["MTsat"]).tolist() == [False, True, True]
    assert np.isnan(maps["R1map"]).tolist() == [False, True, False]


@pytest.mark.parametrize("method", ["ols", "wls1", "nlls"])
def test_standard_errors_equal_the_real_scatter(method):
    maps = fit_maps(noisy_echoes(20_000, (14, 8, 10)), UNEQUAL, 1.1, FitOptions(method, mt_model=MTModel("lipp", 1.2)))
    for name in ("R1map", "R2starmap", "M0map", "MTsat", "MTRmap"):
        assert np.sqrt((maps[f"error {name}"] ** 2).mean()) / maps[name].std() == pytest.approx(1, abs=0.04), name


def test_more_flip_angles_lower_the_noise_without_bias():
    angles, rng = np.deg2rad([4, 10, 18, 30]), np.random.default_rng(0)
    signals = [flash_signal(1000, 2.6, 0.9 * angle, 0.02) + rng.normal(0, 1, 20_000) for angle in angles]
    four, two = (variable_angle(signals[::n], angles[::n], [0.02] * (4 if n == 1 else 2), 0.9)[0] for n in (1, 3))
    assert np.median(four) == pytest.approx(2.6, rel=2e-3)
    assert four.std() < 0.9 * two.std()


def test_combination_weights_by_precision_in_any_order():
    values, variances = np.array([[1.0, 1, np.nan], [6, np.nan, np.nan]]), np.array([[1.0] * 3, [4.0] * 3])
    for order in (slice(None), slice(None, None, -1)):
        np.testing.assert_allclose(
            combine(values[order], variances[order], variances[order]), [[2, 1, np.nan], [0.8**0.5, 1, np.nan]]
        )
