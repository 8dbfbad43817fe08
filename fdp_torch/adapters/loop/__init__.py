"""The monitor for hand-written DP-SGD loops, in torch, NumPy or JAX. `monitor` is the way in."""
