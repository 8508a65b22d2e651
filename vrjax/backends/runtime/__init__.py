"""How JAX traces, compiles and places. It knows no problem or method, and every layer but `core` builds on it."""
