"""The monitor for Opacus.

A step goes this way. `stage_hooks` notices the optimizer's stages, and `tracker` samples what each
leaves. `recorder` makes a step record of that, with what `batches` knows of the sampler. `probes`
offers the checks ways to run the user's code. `schedule` says when each of them acts.
"""
