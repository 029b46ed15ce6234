"""Fill TEMPLATEFLOW_HOME with the files that `--template NAME` reads, as far as the network allows."""

import sys

from templateflow import api

QUERIES = (
    {"suffix": "T1w", "desc": None},
    {"suffix": "mask", "desc": "brain"},
    {"suffix": "mask", "label": "brain"},
    {"suffix": "probseg", "label": ["GM", "WM", "CSF"], "desc": None},
)

for name in sys.argv[1:]:
    space, _, cohort = name.partition(":cohort-")
    try:
        found = [api.get(space, cohort=cohort or None, resolution=[1, 2], atlas=None, **query) for query in QUERIES]
        print(f"{name}: {'fetched' if any(found) else 'TemplateFlow has no such template'}")
    except Exception as error:  # TemplateFlow passes on whatever its HTTP client raises
        print(f"{name}: not fetched ({type(error).__name__}); going on without it")
