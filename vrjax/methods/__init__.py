"""One short file a method, each a pure `(init, step)` pair."""
