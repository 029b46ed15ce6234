"""Settings, each declared once for the flags, the TOML file, the docs and the record of a run."""
