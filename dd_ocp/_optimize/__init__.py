"""From a control problem to its optimum: the Newton loop, its stopping test and checkpoints."""
