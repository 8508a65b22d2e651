"""What is minimised: `F(x) = (1/n) sum_i f_i(x) + penalty(x)`."""
