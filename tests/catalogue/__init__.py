"""Faulty and correct runs, and what an audit must say of each. The tables in scripts/ use them."""
