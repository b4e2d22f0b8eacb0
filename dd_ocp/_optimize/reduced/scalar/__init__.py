"""The subproblem for scalar controls: a condensed quadratic model, and its quadratic program."""
