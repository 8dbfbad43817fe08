"""The warm process: a script that has done its imports once, and is forked for each further run."""
