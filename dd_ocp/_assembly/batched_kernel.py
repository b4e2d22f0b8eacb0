"""C code that integrates over cells in all stages, with the stages as its vectorised inner loop."""

import itertools
from collections.abc import Collection, Sequence

from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_unique_domain

from dd_ocp._formulation.pointwise import is_constant_scalar, is_pointwise_operator

# With this macro alone, glibc declares its vector functions, and NaN keeps its meaning.
_SOURCE = """#define __FAST_MATH__ 1
#include <math.h>
#if defined __x86_64__ && defined __GLIBC__
__attribute__((target_clones("avx512f", "avx2", "default")))
#endif
void integrate(long cell_count, long point_count, long stage_count, const double *volumes,
    const int *nodes, const double *test, const double *scalars, const double **bases,
    const double **fields, double *out) {{
  {pointers}
  for (long cell = 0; cell < cell_count; cell++) for (long q = 0; q < point_count; q++) {{
    {point_statements}
    #pragma omp simd
    for (long s = 0; s < stage_count; s++) {{
      {stage_statements}
    }}
  }}
}}
"""
COMPILER_FLAGS = "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"

# Any other operator is the C function of its name.
_TEMPLATES: dict[type, str] = {
    classes.Sum: "{} + {}",
    classes.Product: "{} * {}",
    classes.Division: "{} / {}",
    classes.Power: "pow({}, {})",
    classes.Abs: "fabs({})",
    classes.Conj: "{}",
    classes.Real: "{}",
    classes.Ln: "log({})",
    classes.MinValue: "fmin({}, {})",
    classes.MaxValue: "fmax({}, {})",
    classes.Conditional: "{} != 0 ? {} : {}",
    classes.EQ: "{} == {}",
    classes.NE: "{} != {}",
    classes.LT: "{} < {}",
    classes.LE: "{} <= {}",
    classes.GT: "{} > {}",
    classes.GE: "{} >= {}",
    classes.AndCondition: "{} * {}",
    classes.OrCondition: "fmax({}, {})",
    classes.NotCondition: "1 - {}",
}


class BatchedKernel:
    """The source of ``integrate``, and the expressions whose values are its arguments.

    It adds ``volumes[cell] * test[q, i] * integrand_k`` to ``out[nodes[cell, i], k, s]``.

    Args:
        integrands: Scalar expressions without indices or derivatives.
        test_count: The number of columns of ``test``.
        stage_constants: The constants that change from stage to stage.
        staged_functions: The functions that do.

    Attributes:
        scalars: The expressions of constants, whose values are ``scalars[k, s]``.
        fields: The components of functions and coordinates, whose values are the products of
            ``bases[k][q, i]`` and ``fields[k][cell, i, s]``. Only staged ones have the last axis.
        source: The C code.

    Raises:
        NotImplementedError: If an integrand has any other terminal or operator.
    """

    def __init__(
        self,
        integrands: Sequence[classes.Expr],
        test_count: int,
        stage_constants: Collection[fem.Constant],
        staged_functions: Collection[fem.Function],
    ) -> None:
        self._staged_terminals = {*stage_constants, *staged_functions}
        self.scalars: list[classes.Expr] = []
        self.fields: list[classes.Expr] = []
        self._variables: dict[classes.Expr, tuple[str, bool]] = {}
        self._point_statements: list[str] = []
        self._stage_statements: list[str] = []
        names = [self._get_variable(integrand)[0] for integrand in integrands]
        for i, (k, name) in itertools.product(range(test_count), enumerate(names)):
            row = f"(nodes[cell * {test_count} + {i}] * {len(names)}L + {k})"
            self._point_statements += [
                f"double *out{i}_{k} = out + {row} * stage_count;",
                f"const double weight{i}_{k} = volumes[cell] * test[q * {test_count} + {i}];",
            ]
            self._stage_statements.append(f"out{i}_{k}[s] += weight{i}_{k} * {name};")
        self.source = _SOURCE.format(
            pointers="\n".join(
                f"const double *basis{k} = bases[{k}], *field{k} = fields[{k}];"
                for k in range(len(self.fields))
            ),
            point_statements="\n".join(self._point_statements),
            stage_statements="\n".join(self._stage_statements),
        )

    def _get_variable(self, node: classes.Expr) -> tuple[str, bool]:
        """Return the name of the variable that holds ``node``, and whether it depends on ``s``."""
        if node not in self._variables:
            value, is_staged = self._format_node(node)
            self._variables[node] = (name := f"v{len(self._variables)}"), is_staged
            statements = self._stage_statements if is_staged else self._point_statements
            statements.append(f"const double {name} = {value};")
        return self._variables[node]

    def _format_node(self, node: classes.Expr) -> tuple[str, bool]:
        if is_constant_scalar(node):
            self.scalars.append(node)
            is_staged = not self._staged_terminals.isdisjoint(traverse_unique_terminals(node))
            stage = "s" if is_staged else "0"
            return f"scalars[{len(self.scalars) - 1} * stage_count + {stage}]", is_staged
        if is_pointwise_operator(node):
            names, are_staged = zip(*map(self._get_variable, node.ufl_operands), strict=True)
            call = f"{type(node).__name__.lower()}({', '.join(names)})"
            return _TEMPLATES.get(type(node), call).format(*names), any(are_staged)
        terminal = node.ufl_operands[0] if isinstance(node, classes.Indexed) else node
        if isinstance(terminal, classes.SpatialCoordinate):
            count = extract_unique_domain(terminal).ufl_cargo().topology.dim + 1
        elif isinstance(terminal, fem.Function):
            count = terminal.function_space.dofmap.list.shape[1]
        else:
            raise NotImplementedError(f"no batched rule for {type(terminal).__name__}")
        k, is_staged = len(self.fields), terminal in self._staged_terminals
        self.fields.append(node)
        stage = " * stage_count + s" if is_staged else ""
        terms = (
            f"basis{k}[q * {count} + {i}] * field{k}[(cell * {count} + {i}){stage}]"
            for i in range(count)
        )
        return " + ".join(terms), is_staged
