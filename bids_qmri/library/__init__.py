"""The functions that `import bids_qmri` offers: paths or nibabel images in, nibabel images out."""
