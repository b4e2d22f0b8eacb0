"""The measurements behind ``OperatorProperties``, on single matrices and on systems."""
