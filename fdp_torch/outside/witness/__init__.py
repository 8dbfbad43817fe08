"""The witness: a model that shows what any training function does to its records.

Each record owns one row of an embedding table, and has a gradient on that row alone, far longer
than any clipping norm. Other rows belong to nobody, so their updates are pure noise. In one step of
DP-SGD, a row therefore *moves* by N(1/σ, 1) noise deviations if its record was drawn, and by
N(0, 1) if it was not. All that the audit knows comes from these moves and from the batches.

    rows, model, arrays        the table, and the model around it for torch, NumPy and JAX
    recorder, moves            from backward passes to steps, and from updates to moves
    observations               all that was recorded, which the files below read
    scores                     the canaries' scores, for the sequential tests
    batches, move_length,      the sampler, σ and any correlation of the noise, with their errors,
      response, measuring        for the arithmetic of the promise
    padding                    whether the records that set the batches apart were in the sum
    stated, step_records       the steps beside the stated σ and rate, for the monitor's checks
    shared_noise,              two faults that show directly in the weights
      heavy_records
    causes                     which fault to name once a test has failed
    evidence                   runs all of these, for `decide`
"""
