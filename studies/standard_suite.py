"""Every solver on the standard problems, raced to the same iteration error."""

import bench

study = bench.standard_suite()  # to enter your own: bench.standard_suite(my_method)
