"""The words that all parts of a job share, as plain values with no I/O: the layout, cells, tasks and chunk bytes."""
