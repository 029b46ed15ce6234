"""`bids_qmri view`: the viewer's server, joined to the files given and to the other workflows' readers and writers."""
