"""Ways to run a problem that change nothing but the speed."""
