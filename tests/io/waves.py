"""A travelling wave, and writers that save it as each program does."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

N_T, DT, FREQUENCY, WAVENUMBER = 24, 0.005, 25.0, 0.9
X = 1.25 + 0.5 * np.arange(5)
Y = 3.5 - 0.75 * np.arange(4)
TIME = DT * np.arange(1, N_T + 1)
_PHASE = 2 * np.pi * FREQUENCY * TIME[:, None, None] - WAVENUMBER * X
U = np.round(3 + Y[:, None] * np.cos(_PHASE), 6)
V = np.round(0.25 + 0.5 * Y[:, None] * np.sin(_PHASE), 6)
XX, YY = np.meshgrid(X, Y)
# The point that formats with flags mark as bad, over a value that is not zero.
BAD = (X[1] == XX) & (Y[2] == YY)


def rows(*columns, delimiter=" ", order="C", form="{:.6f}"):
    table = np.column_stack([np.broadcast_to(column, XX.shape).ravel(order) for column in columns])
    return "".join(delimiter.join(map(form.format, row)) + "\n" for row in table)


def _davis(u, v, t):
    head = '#DaVis 8.1.6 2D-vector 32 5 4 "position" "mm" "position" "mm" "velocity" "m/s"\n'
    return head + rows(XX, YY, u * ~BAD, v * ~BAD, delimiter="\t", form="{:.7g}").replace(".", ",")


def _dantec(u, v, t):
    j, i = np.indices(XX.shape)
    text = (
        f">>*HEADER*<<\nFileID:DSExport.CSV\n"
        f"GridSize:{{Width=5, Height=4}}\nTimeStamp:{t:.4f}\n\n>>*DATA*<<\n"
        "x,y,x (pix)[pix],y (pix)[pix],x (mm)[mm],y (mm)[mm],U pix[pix],V pix[pix],U[m/s],V[m/s],"
        "Length[m/s],Status\n"
    )
    status = np.where(BAD, 1, 16 * (i == 0))
    body = rows(i, j, 16 * i, 16 * j, XX, YY, 7 * u, 7 * v, u, v, np.hypot(u, v), status, delimiter=",")
    return (text + body).replace("\n", "\r\n")


def _tecplot_block(u, v, t):
    values = [f"{value:.6E}" for column in (XX, YY, u, v) for value in column.ravel()]
    body = "".join(" " + " ".join(values[at : at + 7]) + "\n" for at in range(0, len(values), 7))
    zone = f'ZONE T="a zone, I=9"\n SOLUTIONTIME={t:g}\n I=5, J=4, K=1\n DATAPACKING=BLOCK\n'
    return f'TITLE = "wave"\nVARIABLES = "X"\n"Y"\n"U"\n"V"\n{zone}{body}'


# The text of a snapshot, by format.
TABLES = {
    "plain": lambda u, v, t: (
        "x[mm]\ty[mm]\tU[m/s]\tV[m/s]\t\n" + rows(XX, YY, u, v, delimiter="\t", order="F")
    ),
    "headerless": lambda u, v, t: rows(XX, YY, u, v, form="{:12.6f}"),
    "paraview": lambda u, v, t: (
        '"U:0","U:1","Points:0","Points:1","Points:2"\n' + rows(u, v, XX, YY, 0, delimiter=",")
    ),
    "openpiv": lambda u, v, t: (
        "# x\ty\tu\tv\tflags\tmask\n"
        + rows(XX, YY, u, v, np.where(BAD, 1, 2 * (X[0] == XX)), 0, delimiter="\t", form="{:.6e}")
    ),
    "davis": _davis,
    "pivlab": lambda u, v, t: (
        "PIVlab, ASCII chart output\nFRAME: 1, filenames: A: a.tif & B: b.tif\n"
        + "x [m] y [m] u [m/s] v [m/s] Vector type [-] vorticity [1/s]\n"
        + rows(XX, YY, u, v, np.where(BAD, 0, 1 + (X[0] == XX)), 5, order="F")
    ),
    "pivlab_bare": lambda u, v, t: rows(XX, YY, u, v, 1 - BAD, delimiter=",", order="F"),
    "insight": lambda u, v, t: (
        'TITLE="C:\\a.vec" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", '
        + 'DATASETAUXDATA MicrosecondsPerDeltaT="20.0" ZONE I=5, J=4, F=POINT\n'
        + rows(XX, YY, u, v, 1 - 2 * BAD, delimiter=", ")
    ),
    "dantec": _dantec,
    "tecplot_block": _tecplot_block,
    "tecplot_fe": lambda u, v, t: (
        'Variables="X","Y","U","V"\nZone N=20, E=2, F=FEPOINT, ET=TRIANGLE\n'
        + rows(XX, YY, u, v)
        + "1 2 6\n2 6 7\n"
    ),
}
FLAGGED = {"openpiv", "davis", "pivlab", "pivlab_bare", "insight", "dantec"}
FLAGGED |= {"pivlab_mat", "pivlab_mat73", "pivview", "vc7"}
TIMED = {"dantec", "tecplot_block", "raw", "probes", "mat5", "mat73", "netcdf_blocks", "hdf5"}
TIMED |= {"pvd", "case", "vc7", "zarr"}


def write_tables(folder, name, change=str.encode, count=N_T):
    for index in range(count):
        (folder / f"frame_{index}.dat").write_bytes(change(TABLES[name](U[index], V[index], TIME[index])))
    return folder


def raw(folder):
    for u, v, t in zip(U, V, TIME, strict=True):
        (folder / f"{t:g}").mkdir()
        head = "# U  POINT_DATA 20\n#  x  y  z  U_x  U_y  U_z\n"
        (folder / f"{t:g}" / "U_cut.raw").write_text(head + rows(XX, YY, 0.1, u, v, 0))
        (folder / f"{t:g}" / "p_cut.raw").write_text(
            "# p  POINT_DATA 20\n# x y z  p\n" + rows(XX, YY, 0.1, u)
        )
    return folder


def probes(folder):
    """The first run goes wrong at its 11th time, from where the second takes over."""
    head = "".join(
        f"# Probe {n} ({x} {y} 0)\n" for n, (x, y) in enumerate(zip(XX.flat, YY.flat, strict=True))
    )
    for name, steps in (("0", range(15)), ("0.05", range(10, N_T))):
        (folder / name).mkdir()
        lines = [head, "#  Time\n"]
        for step in steps:
            wrong = 9 * (name == "0" and step >= 10)
            vectors = (f"({u + wrong} {v} 0)" for u, v in zip(U[step].flat, V[step].flat, strict=True))
            lines.append(f"   {TIME[step]:g}   {'   '.join(vectors)}\n")
        (folder / name / "U").write_text("".join(lines))
    return folder


def save_mat73(path, variables):
    """Arrays and lists of arrays, laid out as MATLAB does with -v7.3."""
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value):
            value = np.atleast_2d(value).T
            if value.size == 0:
                file.create_dataset(name, data=np.zeros(2, "u8")).attrs["MATLAB_empty"] = 1
            elif value.dtype.kind == "c":
                file[name] = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            else:
                file[name] = value
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
            return file[name].ref

        for name, value in variables.items():
            if isinstance(value, list):
                cells = [[put(f"#refs#/{name}{index}", cell) for index, cell in enumerate(value)]]
                file.create_dataset(name, data=cells, dtype=h5py.ref_dtype)
                file[name].attrs["MATLAB_class"] = np.bytes_("cell")
            else:
                put(name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def save_mat5(path, variables, compress=False):
    def cell(frames):
        return np.fromiter(frames, object, len(frames))[:, None]

    cells = {name: cell(value) if isinstance(value, list) else value for name, value in variables.items()}
    scipy.io.savemat(path, cells, do_compression=compress)
    return path


MATLAB = {"u": np.moveaxis(U, 0, -1), "v": np.moveaxis(V, 0, -1), "x": XX, "y": YY, "dt": DT}
PIVLAB = {
    "x": [XX] * N_T,
    "y": [YY] * N_T,
    "u_original": list(U + 1),
    "v_original": list(V + 1),
    "u_filtered": list(U),
    "v_filtered": list(V),
    "u_smoothed": [np.empty((0, 0))] * N_T,
    "typevector_original": [1.0 - BAD] * N_T,
    "typevector_filtered": [1.0 - BAD] * N_T,
}


def dataset():
    dims = ("time", "y", "x")
    return xr.Dataset(
        {"u": (dims, U), "v": (dims, V)}, {"time": ("time", TIME, {"units": "s"}), "y": Y, "x": X}
    )


def zarr(folder):
    dataset().to_zarr(folder / "wave.zarr", consolidated=False)
    return folder / "wave.zarr"


def netcdf_snapshots(folder):
    for index in range(N_T):
        dataset().isel(time=index, drop=True).to_netcdf(folder / f"s{index}.nc", engine="scipy")
    return folder


def netcdf_blocks(folder):
    dated = dataset().assign_coords(
        time=np.datetime64("2024-05-01") + np.arange(N_T) * np.timedelta64(5, "ms")
    )
    for index, block in ((9, slice(10)), (10, slice(10, 20)), (11, slice(20, None))):
        dated.isel(time=block).transpose("y", "time", "x").to_netcdf(
            folder / f"b{index}.nc", engine="h5netcdf"
        )
    return folder


def hdf5(folder):
    for index in range(N_T):
        with h5py.File(folder / f"s{index}.h5", "w") as file:
            file.update({"flow/u": U[index], "flow/v": V[index], "mesh/x": X, "mesh/y": Y, "t": TIME[index]})
    return folder


def pivview(folder):
    ends = {"coord_min": [X[0], Y[0], 0.0], "coord_max": [X[-1], Y[-1], 0.0]}
    for index in range(N_T):
        velocity = (("d", "h", "w", "vec_dims"), np.stack([U[index], V[index]], -1)[None], ends)
        flags = (("d", "h", "w"), np.int8(1 + 2 * BAD)[None])
        snapshot = xr.Dataset(
            {"velocity": velocity, "piv_flags": flags}, attrs={"file_content": "PIVView Data"}
        )
        snapshot.to_netcdf(folder / f"E{index}.nc", engine="scipy")
    return folder


def vtk(folder, suffix):
    pyvista = pytest.importorskip("pyvista")
    for index in range(N_T):
        mesh = pyvista.ImageData(dimensions=(5, 4, 1), spacing=(0.5, 0.75, 1), origin=(X[0], Y[-1], 0))
        mesh["U"] = np.stack([U[index], V[index], 0 * XX], -1)[::-1].reshape(-1, 3)
        if suffix == "vtp":
            cloud = pyvista.PolyData(mesh.points)
            cloud["U"] = mesh["U"]
            mesh = cloud
        (mesh.cast_to_unstructured_grid() if suffix == "vtu" else mesh).save(folder / f"w{index}.{suffix}")
    return folder


def pvd(folder):
    vtk(folder, "vtu")
    items = "".join(f'<DataSet timestep="{t:g}" file="w{index}.vtu"/>' for index, t in enumerate(TIME))
    (folder / "w.pvd").write_text(f'<VTKFile type="Collection"><Collection>{items}</Collection></VTKFile>')
    return folder


def case(folder):
    """An OpenFOAM case whose cells are centred on the grid."""
    pytest.importorskip("pyvista")

    def save(name, kind, body):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        head = f"FoamFile\n{{\n version 2.0;\n format ascii;\n class {kind};\n"
        head += f" object {name.split('/')[-1]};\n}}\n"
        (folder / name).write_text(head + body + "\n")

    def listed(items, form="{}"):
        words = (" ".join(map(str, np.ravel(item))) for item in items)
        return f"{len(items)}\n(\n" + "\n".join(map(form.format, words)) + "\n)"

    node = np.arange(2 * 5 * 6).reshape(2, 5, 6)
    points = [(X[0] + 0.5 * (i - 0.5), Y[-1] + 0.75 * (j - 0.5), k) for k, j, i in np.ndindex(node.shape)]
    sides = {}
    for cell, (j, i) in enumerate(np.ndindex(4, 5)):
        corners = node[:, j : j + 2, i : i + 2].ravel()
        for side in ("0462", "1375", "0154", "2673", "0231", "4576"):
            face = [corners[int(corner)] for corner in side]
            sides.setdefault(frozenset(face), [face]).append(cell)
    faces = sorted(sides.values(), key=lambda face: (-len(face), face[1:]))
    inner = [face[2] for face in faces if len(face) == 3]
    mesh = "constant/polyMesh"
    save("system/controlDict", "dictionary", "writeControl timeStep;\ndeltaT 0.005;\nwriteInterval 1;")
    save(f"{mesh}/points", "vectorField", listed(points, "({})"))
    save(f"{mesh}/faces", "faceList", listed([face[0] for face in faces], "4({})"))
    save(f"{mesh}/owner", "labelList", listed([face[1] for face in faces]))
    save(f"{mesh}/neighbour", "labelList", listed(inner))
    walls = f"walls {{ type wall; nFaces {len(faces) - len(inner)}; startFace {len(inner)}; }}"
    save(f"{mesh}/boundary", "polyBoundaryMesh", f"1\n(\n{walls}\n)")
    for u, v, t in zip([0 * XX, *U], [0 * XX, *V], [0, *TIME], strict=True):
        vectors = listed(np.stack([u, v, 0 * u], -1)[::-1].reshape(-1, 3), "({})")
        body = f"dimensions [0 1 -1 0 0 0 0];\ninternalField nonuniform List<vector>\n{vectors};\n"
        save(f"{t:g}/U", "volVectorField", body + "boundaryField { walls { type zeroGradient; } }")
    return folder


def vc7(folder):
    lvpyio = pytest.importorskip("lvpyio")
    from lvpyio import Component, Grid, Scale, Scales
    from lvpyio.types.buffer import Buffer
    from lvpyio.types.component import Components
    from lvpyio.types.frame import VectorFrame

    speed = Scale(1, 0, "m/s")
    scales = Scales(Scale(0.5, X[0] - 0.25, "mm"), Scale(-0.75, Y[0] + 0.375, "mm"), Scale(1, 0, "mm"), speed)
    for index in range(N_T):
        # DaVis stores v in the direction of the image's rows.
        parts = Components(
            U0=Component(speed, [np.float32(U[index])]),
            V0=Component(speed, [np.float32(-V[index])]),
            ENABLED=Component(Scale(), [np.uint8(~BAD)]),
        )
        attributes = {"AcqTimeSeries": f"{round(1e6 * TIME[index])} µs", "FrameDt": "40 us"}
        frame = VectorFrame(parts, scales, attributes, Grid(1, 1, 1), 1)
        lvpyio.write_buffer(Buffer([frame], {}), str(folder / f"B{index + 1:05}.vc7"))
    return folder


WRITERS = {
    **{name: lambda folder, name=name: write_tables(folder, name) for name in TABLES},
    **{name: lambda folder, name=name: vtk(folder, name) for name in ("vti", "vtp", "vtk")},
    **{
        f.__name__: f
        for f in (raw, probes, zarr, netcdf_snapshots, netcdf_blocks, hdf5, pivview, pvd, case, vc7)
    },
    "mat5": lambda folder: save_mat5(folder / "wave.mat", MATLAB),
    "mat73": lambda folder: save_mat73(folder / "wave.mat", MATLAB),
    "pivlab_mat": lambda folder: save_mat5(folder / "wave.mat", PIVLAB, compress=True),
    "pivlab_mat73": lambda folder: save_mat73(folder / "wave.mat", PIVLAB),
}
