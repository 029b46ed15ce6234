"""Tissue values of living adults. They serve warnings and figures, never an estimate."""

# Weiskopf et al. 2013, Front Neurosci 7:95.
PUBLISHED_AT_3T = {
    "R1map": {"GM": 0.609, "WM": 1.036},
    "R2starmap": {"GM": 15.2, "WM": 21.0},
    "PDmap": {"GM": 84.4, "WM": 68.4},
    "MTsat": {"GM": 0.794, "WM": 1.764},
}
# Wide enough for Cooper et al. 2020 (Front Neurosci 14:611194) too. MTsat varies with the pulse, and PD in white
# matter is a setting.
PLAUSIBLE_AT_3T = {
    "R1map": {"GM": (0.48, 0.82), "WM": (0.78, 1.3)},
    "R2starmap": {"GM": (10.0, 24.0), "WM": (15.0, 29.0)},
    "PDmap": {"GM": (72.0, 95.0)},
    "MTsat": {"WM": (0.6, 6.0)},
}
# The ranges at 3 T, moved by the usual dependence on the field and widened: R1 falls about as its 0.35th power, and R2*
# rises about in proportion to it.
PLAUSIBLE_BY_TESLA = {
    1.5: PLAUSIBLE_AT_3T
    | {"R1map": {"GM": (0.6, 1.15), "WM": (1.0, 1.9)}, "R2starmap": {"GM": (7.0, 18.0), "WM": (10.0, 22.0)}},
    3.0: PLAUSIBLE_AT_3T,
    7.0: PLAUSIBLE_AT_3T
    | {"R1map": {"GM": (0.38, 0.7), "WM": (0.62, 1.1)}, "R2starmap": {"GM": (20.0, 48.0), "WM": (27.0, 55.0)}}
    | {"MTsat": {"WM": (0.3, 6.0)}},
}
