"""The commands ``fdp-audit`` and ``fdp-study``, and what ``fdp-train`` shares with them."""
