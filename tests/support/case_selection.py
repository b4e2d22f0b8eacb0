"""Distribution of test cases between the runs on 2 and on 3 ranks. All cases run on one rank.

A test marked ``parallel(ranks=N)`` runs on ``N`` ranks with one case. The values of a long
parameter list alternate between the two runs. Several lists are zipped cyclically instead of
forming their Cartesian product. The cases that a run deselects are marked ``slow`` in that run.
With ``all_cases=True``, the run on ``N`` ranks takes every case.
"""

from collections import defaultdict

_MAX_UNSPLIT_VALUES = 3  # values


def find_deselected_cases(items, ranks):
    """Yield the items that a run on ``ranks`` ranks deselects."""
    tests = defaultdict(list)
    for item in items:
        if not (marker := item.get_closest_marker("parallel")):
            continue
        if marker.kwargs["ranks"] % 2 != ranks % 2:
            yield item
        elif item.get_closest_marker("parametrize") and not marker.kwargs.get("all_cases"):
            tests[item.function].append(item)
    for cases in tests.values():
        rows = [_get_parameter_ids(case) for case in cases]
        value_lists = [list(dict.fromkeys(column)) for column in zip(*rows, strict=True)]
        selected = select_combinations(value_lists, ranks % 2)
        selected = [row for row in rows if row in selected][:1] or rows[:1]
        yield from (case for case, row in zip(cases, rows, strict=True) if row not in selected)


def select_combinations(value_lists, run_index):
    """Return the combinations of parameter values for ``run_index`` 0 or 1."""
    selected_lists = [
        values if len(values) <= _MAX_UNSPLIT_VALUES else values[run_index::2]
        for values in value_lists
    ]
    return {
        tuple(
            values[(step + run_index * k) % len(values)] for k, values in enumerate(selected_lists)
        )
        for step in range(max(map(len, selected_lists)))
    }


def _get_parameter_ids(case):
    """Return the ids of the case's values, as one tuple per ``parametrize`` marker."""
    names = (mark.args[0] for mark in case.iter_markers("parametrize"))
    groups = (
        argnames.replace(",", " ").split() if isinstance(argnames, str) else argnames
        for argnames in names
    )
    return tuple(tuple(id(case.callspec.params[name]) for name in group) for group in groups)
