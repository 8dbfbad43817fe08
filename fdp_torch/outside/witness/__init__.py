"""The witness: a model that shows what any training function does to its records."""
