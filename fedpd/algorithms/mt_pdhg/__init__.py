"""MT-PDHG and AMT-PDHG, with the saddle-point problems that they solve."""
