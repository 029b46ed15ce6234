"""How jobs are run: side by side, on a cluster, and staged so that outputs appear whole."""
