"""Pages, figures and the methods text."""
