"""`gpudecode.Loader` and `gpudecode.PairedLoader`: training batches straight from packed fields.

A *step* is all channels of one run and member at one lead time, and is what is fetched and cached. A *sample* is
some successive steps. A *draw* is one crop of one sample, and a batch is some draws. A Loader has one *side*, and a
PairedLoader has two: its inputs and its targets.
"""
