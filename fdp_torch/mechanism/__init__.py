"""A run as measured: its noise, who took part when, and the ε that follows. It judges nothing."""
