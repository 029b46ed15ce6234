"""One module per command; `import_dicom.py` is `bids_qmri import-dicom`.

A module has a docstring (its first line shows in `bids_qmri --help`), a `GROUP` out of `GROUPS`,
`add_arguments(parser)` and `run(args) -> int`. It imports the scientific stack only inside `run`.
"""

GROUPS = ("Getting started", "Data in and out", "Maps and anatomy", "Relaxometry, perfusion and time series")
