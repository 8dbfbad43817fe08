"""Many stored runs as rows, means over seeds, a table and a figure. It does not import torch."""
