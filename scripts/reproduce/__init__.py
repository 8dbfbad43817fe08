"""Makes the paper's figures and tables, and those of docs/results.md."""
