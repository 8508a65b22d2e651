"""The parts of the loop that decide when a run ends, and how its programs are compiled."""
