"""Which default method made a stored state or sweep folder that names none."""
