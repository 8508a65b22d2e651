"""All that is here only because an earlier release stored it, or named it."""
