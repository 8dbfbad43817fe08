"""Twin runs, which find data that reaches a program's results by a way around the private step.

A twin run is a further run of the user's program in which every DP optimizer releases seeded noise
alone, so that the private weights hold nothing of the data. Two such runs from the same seeds must
stay alike bit for bit, whatever their data. A value that differs got the data in some other way:
through a second model, a buffer, a schedule that follows the raw loss, or a fitted scaler.

The auditor's process, from the entry point down:

- `audit`: the entry point. It returns findings, remarks and gaps, in the words of `statements`.
- `comparison`: which runs to make, and which of their differences count.
- `set_up`: the same for values from outside the training, which are tested with one changed record.
- `saved`: which saved values are statistics of the data, and not logs.
- `own_noise`: which values carry noise that the program has added itself.
- `baselines`: which models without privacy reach no output.
- `caches`: which files a function must not find.
- `series`: launches the runs, and says why one cannot be used.
- `differences`: where two traces differ.

The program's process:

- `run`: how one twin run differs from the program's own run, and the hooks that make it so.
- `private_steps`, `loop`, `private_data`, `unnoised_numbers`, `plain_training`: each changes one
  side of the program.
- `changes`, with `columns`, `bold_record` and `extremes`: make the other data.
- `recorder`, `returned`, `saved_values`, `found_files`, `noise_sources`, `fingerprints`,
  `stopping`: take the `trace` that comes back.
"""
