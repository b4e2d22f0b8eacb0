"""The time column and the units of a sensor table."""

import tracemalloc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dd_ocp
from dd_ocp._assembly.series import Series
from dd_ocp._base.parallel import run_on_root
from dd_ocp._discrete.sensors import sum_squared_misfits
from dd_ocp._formulation.sensor_table import parse_table
from dd_ocp._formulation.units import parse_problem_units


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("x,time_s,value\n0.5,30,1\n0.5,60,2", []),
        ("x [m],t (s),value [K]\n0.5,30,1\n0.5,60,2", []),
        ("x/m,Elapsed time / sec,value [kg/m^3]\n0.5,30,1\n0.5,60,2", []),
        ("x,time,T,value\n0.5,30,21,1\n0.5,60,22,2", []),
        ("x,t [°C],T [s],value\n0.5,21,30,1\n0.5,22,60,2", []),
        ("x t (s) value [J/(kg K)] noise_flag\n0.5 30 1 0\n0.5 60 2 0", []),
        ("X,T,VALUE\n0.5,30,1\n0.5,60,2", []),
        ("x,date,t,value\n0.5,2024-05-01,30,1\n0.5,2024-05-01,60,2", []),
        ("x [mm],t [min],value [mm]\n0.5,30,1\n0.5,60,2", ["mm", "min"]),
        ("x_mm,Time (min),value\n500,0.5,1\n500,1,2", ["m", "s"]),
        ("x [m],t [ms],value [°C]\n5e-4,3e4,-272.15\n5e-4,6e4,-271.15", ["mm", "s", "K"]),
        ("x;t;value\ncm;min;°F\n50;0,5;33,8\n50;1;35,6", ["m", "s", "deg C"]),
        ("x,t,value\n,min,kPa\n0.5,0.5,1\n0.5,1,2", ["s", "kPa"]),
        ("# x t value\n# mm s -\n500 30 1\n500 60 2", "m"),
        ("% Length unit: mm\n% x t value\n500 30 1\n500 60 2", "m"),
    ],
)
def test_table_gives_readings_in_problem_units(text, units):
    table = parse_table(text, units=parse_problem_units(units))
    readings = np.column_stack([table.points, table.times, table.values])
    assert readings == pytest.approx(np.array([[0.5, 30, 1], [0.5, 60, 2]]))


def test_sigma_is_converted_without_offset():
    text = "x,value [°F],sigma [°F]\n0,212,9"
    table = parse_table(text, units=parse_problem_units("K"))
    assert [*table.values[0], *table.sigma[0]] == pytest.approx([373.15, 5])
    assert parse_table("x,value [°C],sigma [K]\n0,1,2").sigma == [[2]]


@pytest.mark.parametrize(
    ("text", "units", "message"),
    [
        ("x [mm],value\n1,1", [], "list 'mm' in objective.units"),
        ("x [m],y [cm],value\n1,1,1", [], "column y has the unit 'cm'"),
        ("x,Time (min),value\n1,1,1", "mm", "column Time has the unit 'min'"),
        ("x,t,value\nm,ms,K\n1,1,1", [], "column t has the unit 'ms'"),
        ("x,value [kPa]\n1,1", "Pa", "unit 'kPa'"),
        ("x,value [1e-3 m]\n1,1", [], "unit '1e-3 m'"),
        ("x,value [mM]\n1,1", "m", "unit 'mM'"),
        ("x,value [m/s]\n1,1", "mm", "unit 'm/s'"),
        ("x,value,unit\n1,1,mV", [], "unit 'mV'"),
        ("x,value,unit\n1,1,K\n2,1,°C", [], "the values have the units"),
        ("x,value [K],sigma [mK]\n1,1,1", [], "column sigma has the unit 'mK'"),
        ("x,value [K],sigma [%]\n1,1,1", "%", "convert them to one unit"),
        ("x [mm],y,value\n1,1,1", "m", "y has none"),
        ("x,time [m],value\n1,1,1", [], "no known unit of time"),
        ("x [m],value\nmm,K\n1,1", "m", "'m' in row 1 and 'mm' in row 2"),
        ("x [m],value\n1,1\nx [mm],value\n1,1", "m", "row 3 names other units"),
        ("x,value\n1,1", ["m", "mm"], "only the problem's unit of length"),
        ("x,value\n1,1", 1, "units must be a list"),
        ("x,t,time,value\n1,1,1,1", [], "two columns of times"),
        ("x,time,value\n1,2024-05-01 12:00,1", [], "row 2: time is .* Give each time as a number"),
    ],
)
def test_ambiguous_units_and_times_are_refused(text, units, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        parse_table(text, units=parse_problem_units(units))


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(
    ("text", "steady_error", "transient_error"),
    [
        ("x,t,value\n0.5,1,1", "the problem is steady", None),
        ("x,T,value\n0.5,21,1", None, "column T may hold times"),
        ("x,T [K],value\n0.5,21,1", None, None),
        ("x,when,value\n0.5,2024-05-01,1", None, "column when may hold times"),
        ("x,timestamp,value\n0.5,1,1\n0.5,2,2", "may hold times", "may hold times"),
        ("x,k,value\n0.5,1,1\n0.5,2,2", None, "row 3: repeats the point"),
        ("x,day,t,value\n0.5,1,1,1\n0.5,2,1,2", "is steady", "column day may hold times"),
    ],
)
def test_problem_refuses_ignored_times(comm, tmp_directory, text, steady_error, transient_error):
    run_on_root(comm, lambda: (tmp_directory / "s.csv").write_text(text))
    V = fem.functionspace(mesh.create_unit_interval(comm, 8), ("Lagrange", 1))
    y, u, previous = (fem.Function(V) for _ in range(3))
    pde = (y - previous - u) * ufl.TestFunction(V) * ufl.dx
    sensors = dd_ocp.Observations.from_csv(tmp_directory / "s.csv", comm)
    steps = dd_ocp.Time(end=2, steps=2, previous=previous)
    for time, message in [(None, steady_error), (steps, transient_error)]:
        options = {"state": y, "control": u, "observations": sensors, "time": time}
        if message:
            with pytest.raises(dd_ocp.InputError, match=message):
                dd_ocp.ControlProblem(u**2 * ufl.dx, pde, **options)
        else:
            problem = dd_ocp.ControlProblem(u**2 * ufl.dx, pde, **options)
            assert problem.spec().observations == [(0, sensors)]


@pytest.mark.parallel(ranks=2)
def test_misfit_of_series_needs_no_steps_by_readings_array(comm):
    V = fem.functionspace(mesh.create_unit_interval(comm, 8), ("Lagrange", 2, (2,)))
    step_times, x = np.linspace(0, 2, 2001), V.tabulate_dof_coordinates()[:, 0]
    series = Series(V, step_times, np.outer(step_times, np.column_stack([x**2, 1 - x])))
    points, times = np.linspace(0, 1, 5000), np.linspace(2, 0, 5000)
    exact = times[:, None] * np.column_stack([points**2, 1 - points])
    sensors = dd_ocp.Observations(points, exact + np.array([0.1, 0.2]), times=times, sigma=0.1)
    sum_squared_misfits(sensors, series)  # which loads modules
    tracemalloc.start()
    total = sum_squared_misfits(sensors, series)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == pytest.approx(5000 * (1 + 4))
    assert peak_bytes < len(step_times) * len(points)
