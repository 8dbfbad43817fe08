"""Adapters turn the steps of a DP engine into step records, which the monitor's checks judge.

`opacus` follows an Opacus optimizer, and `loop` a hand-written loop. The rest is what they share.
"""
