"""The state of the whole process that we set and put back: generators, precision and threads."""
