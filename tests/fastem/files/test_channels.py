import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import fastem
from tests import support

H = support.white(0, 12, 5).round(3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def check(path, expected=H, **options):
    found = fastem.load_channels(path, **options)
    assert found.dtype.isnative and found.flags.writeable
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def write_v73(path, build):
    """Lay a file out as MATLAB does: a text header, reversed axes, compound numbers, cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(group, name, value):
            if isinstance(value, dict):
                node = group.create_group(name)
                for key, item in value.items():
                    put(node, key, item)
            elif isinstance(value, list):
                store = file.require_group("#refs#")
                references = [[put(store, f"{name}_{i}_{len(store)}", item).ref] for i, item in enumerate(value)]
                node = group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
            else:
                parts = np.ascontiguousarray(value.T)
                node = group.create_dataset(
                    name, data=parts.view([("real", "f8"), ("imag", "f8")]) if value.dtype.kind == "c" else parts
                )
            node.attrs["MATLAB_class"] = np.bytes_({dict: "struct", list: "cell"}.get(type(value), "double"))
            return node

        for name, value in build.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_v5(path, build):
    def cells(value):
        if isinstance(value, dict):
            return {name: cells(item) for name, item in value.items()}
        if not isinstance(value, list):
            return value
        cell = np.empty(len(value), object)
        cell[:] = [cells(item) for item in value]
        return cell

    savemat(path, cells(build), do_compression=True)


MATLAB = pytest.mark.parametrize("write", [write_v5, write_v73])


@pytest.mark.parametrize(
    "array",
    [
        H,
        H.astype(">c8"),
        np.asfortranarray(H),
        np.stack([H.real, H.imag], -1),
        np.stack([H.real, H.imag]).astype(">f4"),
    ],
)
def test_numpy_and_hdf5(array):
    np.save("h.npy", array)
    np.savez_compressed("h.npz", h=array, positions=np.ones((12, 2)), note="text")
    with h5py.File("h.h5", "w") as file:
        file["site/h"], file["site/frequency"], file["elsewhere"] = array, 3.5e9, h5py.ExternalLink("other.h5", "/")
    for name in ("h.npy", "h.npz", "h.h5"):
        check(name)


@pytest.mark.parametrize("names", [("H_real", "H_imag"), ("re", "im"), ("Hr", "Hi"), ("I", "Q")])
def test_two_real_variables(names):
    np.savez("h.npz", **dict(zip(names, (H.real, H.imag), strict=True)), a=H.real, b=-H.imag)
    check("h.npz")
    check("h.npz", H.conj(), variable=("a", "b"))
    check("h.npz", H.conj(), variable="a,b")


@MATLAB
def test_matlab_axes_count_as_matlab_shows_them(folder, write):
    write(folder / "h.mat", {"H": H.reshape(3, 4, 5).swapaxes(1, 2), "fc": np.array([[3.5e9]])})
    check("h.mat", antenna_axis=1)
    with pytest.raises(ValueError, match=r"\(3, 5, 4\).*--antenna-axis.*1 for 5 antennas"):
        fastem.load_channels("h.mat")


@MATLAB
def test_deepmimo_cells(folder, write):
    users = [{"channel": h.reshape(1, 5, 1), "loc": np.ones((1, 3))} for h in H]
    write(folder / "h.mat", {"dataset": [{"user": users}]})
    check("h.mat")
    users[3]["channel"] = np.zeros((1, 5, 1))
    write(folder / "h.mat", {"dataset": [{"user": users}, {"user": users[:2]}]})
    with pytest.raises(ValueError, match=r"dataset\{1\}.user\{i\}.channel.*× 12.*dataset\{2\}.*--variable"):
        fastem.load_channels("h.mat")
    check("h.mat", H * (np.arange(12) != 3)[:, None], variable="dataset{1}.user{i}.channel", antenna_axis=1)


def test_a_folder_or_glob_in_natural_order(folder):
    for i, h in enumerate(H):
        np.save(f"position_{i}.npy", h)
    (folder / "readme.txt").write_text("notes")
    check(folder)
    check("position_*.npy")
    np.save("position_12.npy", H[0, :3])
    with pytest.raises(ValueError, match=r"position_12.npy has 3 antennas; expected 5"):
        fastem.load_channels(folder)
    with pytest.raises(FileNotFoundError, match="matches no file"):
        fastem.load_channels("*.mat")


def test_what_is_ambiguous_is_said():
    np.savez("two.npz", uplink=H, downlink=H[:8])
    with pytest.raises(ValueError, match=r"'uplink' complex \(12, 5\); 'downlink' complex \(8, 5\).*variable="):
        fastem.load_channels("two.npz")
    with pytest.raises(ValueError, match=r"variable is 'H'.*'uplink'"):
        fastem.load_channels("two.npz", "H")
    np.save("wide.npy", H.T)
    with pytest.warns(UserWarning, match="5 samples of 12 antennas"):
        check("wide.npy", H.T)
    check("wide.npy", antenna_axis=0)
    np.save("pairs.npy", np.stack([H.real, H.imag], 1)[..., :2])
    with pytest.raises(ValueError, match="complex_axis="):
        fastem.load_channels("pairs.npy")
    check("pairs.npy", H[:, :2], complex_axis=1)
    np.save("real.npy", H.real)
    with pytest.raises(ValueError, match="is real"):
        fastem.load_channels("real.npy")


def test_rows_with_nan_are_named_or_dropped():
    np.save("h.npy", np.insert(H, [2, 7], np.nan, axis=0))
    with pytest.raises(ValueError, match=r"2 of 14 rows.*2, 8.*drop_nan"):
        fastem.load_channels("h.npy")
    with pytest.warns(UserWarning, match="dropped"):
        check("h.npy", drop_nan=True)


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_pickles_and_damaged_files_are_refused(folder):
    np.save("p.npy", np.array([Trap()]))
    np.savez("p.npz", h=np.array([Trap()]))
    for name in ("p.npy", "p.npz"):
        with pytest.raises(ValueError, match="pickle"):
            fastem.load_channels(name)
    assert not (folder / "unpickled").exists()
    write_v73(folder / "v73.mat", {"h": H})
    for name in ("h.npy", "h.npz", "h.mat"):
        fastem.save_arrays(name, h=H)
    for name in ("h.npy", "h.npz", "h.mat", "v73.mat"):
        whole = (folder / name).read_bytes()
        for length in (0, 20, len(whole) // 2):
            (folder / name).write_bytes(whole[:length])
            with pytest.raises(ValueError, match=name):
                fastem.load_channels(name)


def test_a_declared_size_is_refused_before_reading(folder):
    header = {"descr": "<c16", "fortran_order": False, "shape": (10**10, 64)}
    with (
        (folder / "h.npy").open("wb") as file,
        zipfile.ZipFile("h.npz", "w") as archive,
        archive.open("h.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(file, header)
        np.lib.format.write_array_header_1_0(member, header)
    with h5py.File("h.h5", "w") as file:
        file.create_dataset("h", (10**10, 64), complex, chunks=True)
    write_v5(folder / "h.mat", {"cell": [{"h": np.zeros((9000, 64), complex)}]})
    for name in ("h.npy", "h.npz", "h.h5", "h.mat"):
        with pytest.raises(fastem.MemoryLimitError, match="max_bytes"):
            fastem.load_channels(name, max_bytes=2**20)


def table(cell, delimiter=",", header=None, index=False):
    rows = [[str(i)] * index + [part for x in row for part in cell(x).split("&")] for i, row in enumerate(H)]
    return "\n".join(delimiter.join(row) for row in [header] * bool(header) + rows) + "\n"


def matlab(x):
    return f"{x.real}{x.imag:+}i"


def pair(x):
    return f"{x.real}&{x.imag}"


PAIRS = [f"{part}{n}" for n in range(5) for part in ("re", "im")]
TEXTS = {
    "matlab": table(matlab),
    "numpy": table(lambda x: f" ({x.real:e}+{x.imag:e}j)", " "),
    "spaced": table(lambda x: f"{x.real} {'-+'[int(x.imag >= 0)]} {abs(x.imag)}i", "  "),
    "pandas": table(lambda x: str(complex(x)), header=["", *"01234"], index=True),
    "pandas without index": table(lambda x: str(complex(x)), header=list("01234")),
    "named pairs": table(pair, header=PAIRS),
    "repeated names": table(pair, "\t", ["Real", "Imag"] * 5),
    "units": table(pair, header=PAIRS).replace("\n", "\n" + "V," * 9 + "V\n", 1),
    "reversed": "\n".join(",".join(line.split(",")[::-1]) for line in table(pair, header=PAIRS).splitlines()),
    "comment header": "# " + table(pair, header=PAIRS),
    "german": "sep=;\nMessung 3\n\n" + table(pair, ";", PAIRS).replace(".", ",") + ";;;\n",
    "quoted commas": table(lambda x: f'"{matlab(x).replace(".", ",")}"'),
    "typeset": table(matlab).replace("-", "−").replace("\n", ",\r\n"),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_text(folder, name, encoding):
    (folder / "h.csv").write_bytes(TEXTS[name].encode(encoding))
    check("h.csv")


def test_text_that_needs_help(folder):
    (folder / "h.csv").write_text(table(pair))
    with pytest.raises(ValueError, match="csv_layout"):
        fastem.load_channels("h.csv")
    check("h.csv", csv_layout="interleaved")
    np.savetxt("h.csv", np.c_[H.real, H.imag], delimiter=",")
    check("h.csv", csv_layout="halves")
    for ending, message in (
        ("1+2i,3\n", "line 13 has 2 cells"),
        ("1,2,3,4,five\n", "line 13 has the cell 'five'"),
        ("1,,3,4,5\n", "NaN"),
        ("#DIV/0!,2,3,4,5\n", "line 13 has the cell '#DIV/0!'"),
    ):
        (folder / "h.csv").write_text(table(matlab) + ending)
        with pytest.raises(ValueError, match=message):
            fastem.load_channels("h.csv")


def test_results_are_written_and_never_replaced_unasked(folder):
    for name in ("h.npy", "h.npz", "h.mat"):
        fastem.save_arrays(name, h=H)
        with pytest.raises(FileExistsError, match="overwrite"):
            fastem.save_arrays(name, h=2 * H)
        check(name)
    np.testing.assert_array_equal(loadmat("h.mat")["h"], H)
    for name, message in (("x.csv", "suffix"), ("x.npy", "one for .npy")):
        with pytest.raises(ValueError, match=message):
            fastem.save_arrays(name, a=H, b=H)
    assert len(list(folder.iterdir())) == 3
