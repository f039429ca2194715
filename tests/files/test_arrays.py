"""A wrong `.npz` file gets a quick refusal."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtmeg import RtmegError
from rtmeg.files.arrays import packed, read_arrays


def declared(shape, descr="<f8"):
    header = {"shape": shape, "descr": descr, "fortran_order": False}
    np.lib.format.write_array_header_1_0(content := io.BytesIO(), header)
    return content.getvalue()


def stored(array):
    np.save(content := io.BytesIO(), array)
    return content.getvalue()


@pytest.mark.parametrize(
    "member",
    [
        b"no array",
        b"",
        declared((10**4, 10**4)),
        declared((10**20,)),
        declared((-1, 10**9)),
        declared((10**9,), "<U0"),
        declared((), "<U100000000"),
        declared((5 * 10**7,), "i1"),
        declared((5,)),
        b"\x93NUMPY\x02\x00\xff\xff\xff\x7f{",
        stored(np.array([{}], object)),
        stored(np.array([1j])),
        stored(np.zeros(2, "f8,f8")),
        stored([np.nan]),
        stored([1e290]),
    ],
    ids=lambda member: "",
)
def test_a_wrong_member_is_refused_before_it_takes_memory(tmp_path, member):
    (path := tmp_path / "a.npz").write_bytes(packed({}))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("matrix.npy", member)
    tracemalloc.start()
    try:
        with pytest.raises(RtmegError, match="Name one that rtmeg saved"):
            read_arrays(path, "name")
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@given(st.integers(0, 700), st.integers(1, 255))
def test_a_damaged_file_is_refused_or_gives_the_right_values(tmp_path_factory, at, bits):
    content = bytearray(packed({"matrix": np.eye(3)}, inputs="[]"))
    content[at] ^= bits
    (path := tmp_path_factory.mktemp("damaged") / "a.npz").write_bytes(content)
    try:
        numbers, _ = read_arrays(path, "name")
    except RtmegError as error:
        assert error.field == "name"
    else:
        np.testing.assert_array_equal(numbers["matrix"], np.eye(3))
