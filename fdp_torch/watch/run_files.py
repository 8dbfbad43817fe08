"""How the auditor and the processes of a run talk: variables, and files in the run's folder.

The auditor sets the variables and writes `TASK`. The run's processes write the rest. Nobody else
can read the folder, so what it holds may be unpickled.

A *further run* is a repeat of the user's program that the audit makes for its tests. The *warm
process* is that program, paused after its imports.
"""

import os

# The path of the run's folder.
FOLDER = "FDP_WATCH_FOLDER"
# The same, and set only in a further run. `startup/sitecustomize.py` repeats this name.
FURTHER = "FDP_WATCH_FURTHER_RUN"
# Set where the kernel confines other programs than Python.
CONFINED = "FDP_WATCH_CONFINED"
VERBOSE = "FDP_WATCH_VERBOSE"
# The key of the hashes by which the real run's processes compare their records.
KEY = "FDP_WATCH_KEY"
# The descriptor of the warm process's socket to the auditor.
WARM_LINK = "FDP_WATCH_WARM_LINK"
# This folder goes on PYTHONPATH, so that every Python of the command joins the run.
STARTUP = os.path.join(os.path.dirname(__file__), "startup")

# `startup/sitecustomize.py` prints this where the folder is out of reach, and repeats it.
NOT_DIVERTED = "fdp-watch: this further run's files cannot be diverted here, so it ends."

# What to do in this run, pickled.
TASK = "task.pickle"
# What the task has found, pickled, with a process's pid and a part's name for the star.
RESULTS = "result-*.pickle"
# One byte for each training that the real run has begun.
NUMBERS = "numbers"
# All that a further run prints.
OUTPUT = "output"
# How many backward passes a further run has made.
PROGRESS = "progress"
# Exists once some Python process has joined the run.
JOINED = "joined"
# Exists once the run has its answer, so that the auditor need not wait for its end.
STOPPED = "stopped"
# The error that ended the program, in words that quote no record.
ERROR = "error"
# The name of the last program that was not started, since it could not be confined.
REFUSED = "refused"
# Exists once the warm process waits to be forked.
PAUSED = "paused"
# Exists if the script would notice that its libraries were imported before it began.
NEEDS_OWN_IMPORTS = "needs-own-imports"
# A folder of the σ that runs have searched for. It alone is kept from one run to the next.
CALIBRATIONS = "calibrations"
# Beside the run's folder: its content when the warm process paused.
TEMPLATE = "template"
