"""Results as terminal text, JSON, figures and HTML."""
