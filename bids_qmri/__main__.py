"""`python -m bids_qmri`."""

from bids_qmri.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
