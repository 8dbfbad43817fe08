"""Makes the paper's figures and tables, and those of the README in this folder."""
