"""The output files of a study, which are updated after each cell."""

import bisect
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dd_ocp._app.output import output_directory
from dd_ocp._app.output.saving import encode_json, write_json, write_picture
from dd_ocp._app.study.grid import ParameterGrid
from dd_ocp._app.study.runner import StudyEntry
from dd_ocp._app.study.tables import create_pivot_table, format_csv
from dd_ocp._app.summaries import back_up_json, get_backup_path
from dd_ocp._base.diagnostics import record_warnings
from dd_ocp._base.files import replace_files_atomically
from dd_ocp._base.parallel import run_on_root
from dd_ocp._base.report import log_event

VERSION = 1
STUDY_FILES = (
    output_directory.STUDY_CSV,
    *output_directory.STUDY_TABLES,
    output_directory.STUDY_PNG,
    output_directory.STUDY_JSON,
)

_REDRAW_INTERVAL = 30.0  # in seconds; drawing a picture takes about one
_MAX_PANELS = 12
_MAX_LABEL_LENGTH = 90  # in characters; fits the width of a picture


class StudyRecorder:
    """Collects a study's results and writes its files. All methods but ``format_table`` are
    collective.

    Args:
        comm: The communicator.
        grid: The varied keys and their values.
        directory: A locked output directory. If it holds a previous study, the new files are
            labelled as unfinished until this study has succeeded.
        json_path: A separate file for the summary.

    Attributes:
        entries: The results so far, in grid order.
    """

    def __init__(
        self, comm: MPI.Comm, grid: ParameterGrid, directory: Path | None, json_path: Path | None
    ) -> None:
        self._comm, self._grid, self._directory, self._json_path = comm, grid, directory, json_path
        self._last_draw_time, self._has_written_files = time.monotonic(), False
        self._keeps_previous = run_on_root(
            comm, lambda: bool(directory and (directory / output_directory.STUDY_JSON).exists())
        )
        self._has_written_json = self._has_json_backup = False
        self._picture_warnings: list[str] = []
        self.entries: list[StudyEntry] = []

    def add_entry(self, entry: StudyEntry) -> None:
        """Record ``entry``, and rewrite the files."""
        bisect.insort(self.entries, entry, key=lambda c: c.grid_index)
        self._write_all()
        if self._comm.bcast(time.monotonic() - self._last_draw_time > _REDRAW_INTERVAL):
            self._draw_residuals()

    def finish_study(self) -> None:
        """Replace the previous study if any cell is solved, and draw the final picture."""
        is_successful = any(entry.is_solved for entry in self.entries)
        if is_successful and self._keeps_previous:
            self._keeps_previous = self._has_written_files = False
            self._write_all()
        self._draw_residuals()
        if self._picture_warnings:
            self._write_all()
        if is_successful and self._has_json_backup and (json_path := self._json_path):
            run_on_root(self._comm, lambda: get_backup_path(json_path).unlink(missing_ok=True))

    def _write_all(self) -> None:
        try:
            if directory := self._directory:
                with log_event("output"):
                    run_on_root(self._comm, lambda: self._write_directory(directory))
        finally:
            if self._json_path:
                if not self._has_written_json:
                    self._has_json_backup = back_up_json(self._comm, self._json_path)
                write_json(self._comm, self._json_path, self._create_summary())
                self._has_written_json = True

    def _get_file_name(self, name: str) -> str:
        return output_directory.get_unfinished_name(name) if self._keeps_previous else name

    def format_table(self) -> str:
        """Format the table of iteration counts for a terminal."""
        return create_pivot_table(self._grid, self.entries).format_text()

    def _draw_residuals(self) -> None:
        """Plot the residuals, in a panel for each value of the last key if there are others."""
        if not self._directory:
            return
        grid, last_axis = self._grid, self._grid.axes[-1]
        has_panel_per_value = len(grid.axes) > 1 and len(last_axis.texts) <= _MAX_PANELS
        panel_count = len(last_axis.texts) if has_panel_per_value else 1
        titles = [
            f"{last_axis.key} = {last_axis.format_value(k)}"[:45] if has_panel_per_value else ""
            for k in range(panel_count)
        ]
        labels = [
            grid.format_combination(p[:-1] if has_panel_per_value else p)[:_MAX_LABEL_LENGTH]
            for p in grid.indices[::panel_count]
        ]
        plot_indices = {
            grid_index: divmod(k, panel_count) for k, grid_index in enumerate(grid.indices)
        }
        panels: list[tuple[str, list[Any]]] = [(title, []) for title in titles]
        for entry in self.entries:
            label_index, panel_index = plot_indices[entry.grid_index]
            if histories := entry.summary.get("history"):
                # Each linear solve starts at the previous one's final residual.
                residuals = histories[0][:1] + [r for history in histories for r in history[1:]]
                panels[panel_index][1].append((label_index, residuals, entry.is_solved))
        comm, path = self._comm, self._directory / self._get_file_name(output_directory.STUDY_PNG)
        with record_warnings() as self._picture_warnings:
            write_picture(
                comm,
                path,
                lambda charts: run_on_root(comm, lambda: charts.plot_residuals(panels, labels)),
                "charts",
            )
        self._last_draw_time = time.monotonic()

    def _create_summary(self) -> dict[str, Any]:
        entries = [
            {
                "values": self._grid.format_values(entry.grid_index),
                "status": entry.status,
                "cause": entry.cause,
                "warnings": list(entry.warnings),
                "summary": entry.summary,
            }
            for entry in self.entries
        ]
        keys = [axis.key for axis in self._grid.axes]
        is_complete = len(entries) == len(self._grid.indices)
        warnings = [
            *(text for entry in self.entries for text in entry.warnings),
            *self._picture_warnings,
        ]
        return {
            "schema": VERSION,
            "keys": keys,
            "complete": is_complete,
            "cells": entries,
            "warnings": list(dict.fromkeys(warnings)),
        }

    def _write_directory(self, directory: Path) -> None:
        table = create_pivot_table(self._grid, self.entries)
        texts = {output_directory.STUDY_CSV: format_csv(self._grid, self.entries)}
        bodies = table.format_markdown(), table.format_latex()
        for (name, header), body in zip(output_directory.STUDY_TABLES.items(), bodies, strict=True):
            texts[name] = header + body
        files = {name: text.encode(errors="replace") for name, text in texts.items()}
        files[output_directory.STUDY_JSON] = encode_json(self._create_summary())
        if self._has_written_files or self._keeps_previous:
            paths = {directory / self._get_file_name(name): data for name, data in files.items()}
            with replace_files_atomically(paths):
                if not self._has_written_files:
                    output_directory.remove_unfinished(directory, output_directory.STUDY_JSON)
        else:
            output_directory.replace_result(directory, output_directory.STUDY_JSON, files)
        self._has_written_files = True
