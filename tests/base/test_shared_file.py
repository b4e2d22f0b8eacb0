"""Files with content from all ranks are opened by rank 0 alone."""

import pytest

from dd_ocp._base import shared_file
from dd_ocp._base.parallel import run_on_root


@pytest.mark.parallel(ranks=2)
def test_chunks_of_all_ranks_are_streamed_to_their_offsets(comm, tmp_directory, monkeypatch):
    monkeypatch.setattr(shared_file, "_MESSAGE_BYTES", 7)
    expected = bytes(range(60 * comm.size % 256)).ljust(60 * comm.size, b"x")
    offsets = range(20 * comm.rank, len(expected), 20 * comm.size)
    path = tmp_directory / "file" if comm.rank == 0 else tmp_directory / "not mounted" / "file"
    shared_file.write_shared_file(comm, path, ((i, expected[i : i + 20]) for i in offsets))
    assert run_on_root(comm, path.read_bytes) == expected


@pytest.mark.parallel(ranks=3)
def test_an_error_of_the_writer_or_a_sender_is_raised_on_all_ranks(comm, tmp_directory):
    def generate_chunks():
        yield comm.rank, b"x"
        if comm.rank == comm.size - 1:
            raise ZeroDivisionError

    with pytest.raises(FileNotFoundError):
        shared_file.write_shared_file(comm, tmp_directory / "missing" / "file", [(comm.rank, b"x")])
    with pytest.raises(ZeroDivisionError):
        shared_file.write_shared_file(comm, tmp_directory / "file", generate_chunks())
