"""Small OpenFOAM cases, laid out as OpenFOAM lays them out: a row of ever longer boxes."""

import gzip

import numpy as np

EDGES = np.arange(7.0) ** 2
TIME = np.arange(1, 9) / 100
# A wave that single precision would lose.
P = 101325 + 2e-3 * np.cos(2 * np.pi * 25 * TIME[:, None] - np.arange(6))
U = np.random.default_rng(0).normal(size=(8, 6, 3))
# The cells of each processor.
RANKS = ([3, 4, 5], [0, 1, 2])


class Case:
    """`form` is "ascii", "gzip", "binary", "bare" (binary with no sizes stated) or "single"."""

    def __init__(self, folder, form="ascii"):
        self.folder, self.form = folder, form
        self.is_binary = form in ("binary", "bare", "single")
        self.put("system/controlDict", "dictionary", [b"deltaT 0.01;"])

    def put(self, name, kind, bodies):
        """Several bodies make a collated file."""
        arch = {"binary": 'arch "LSB;label=64;scalar=64";', "single": 'arch "LSB;label=32;scalar=32";'}
        head = "/* A banner */\nFoamFile\n{{\n format {}; class {};\n {}\n}}\n// * * * //\n\n"
        form = "binary" if self.is_binary else "ascii"
        data = head.format(form, kind, arch.get(self.form, "")).encode() + bodies[0]
        if len(bodies) > 1:
            blocks = enumerate([data, *bodies[1:]])
            data = head.format(form, "decomposedBlockData", "").encode()
            data += b"".join(b"// Processor%d\n\n%d\n(%s)\n" % (k, len(block), block) for k, block in blocks)
        path = self.folder / (name + ".gz" * (self.form == "gzip"))
        path = self.folder / name if "controlDict" in name else path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)

    def listed(self, values):
        values = np.asarray(values)
        if self.is_binary:
            sizes = {"binary": "i8 f8", "bare": "i4 f8", "single": "i4 f4"}[self.form].split()
            return b"%d\n(%s)\n" % (len(values), values.astype(sizes[values.dtype.kind == "f"]).tobytes())
        rows = (str(row) if values.ndim == 1 else f"({' '.join(map(str, row))})" for row in values.tolist())
        return b"%d\n(\n%s\n)\n" % (len(values), "\n".join(rows).encode())

    def mesh(self, folder, parts=(range(6),), shift=0.0, first_rank=0):
        files = {}
        for rank, cells in enumerate(parts, first_rank):
            n, edges = len(cells), EDGES[cells[0] : cells[-1] + 2] + shift
            rings = np.arange(4 * n + 4).reshape(-1, 4)
            turn = np.roll(rings, -1, axis=1)
            walls = np.stack([rings[:-1], turn[:-1], turn[1:], rings[1:]], -1).reshape(-1, 4)
            faces = np.vstack([rings[1:], rings[:1, ::-1], walls])
            text = b"%d\n(\n%s)\n" % (len(faces), b"".join(b"4(%d %d %d %d)\n" % tuple(f) for f in faces))
            compact = self.listed(4 * np.arange(len(faces) + 1)) + self.listed(faces.ravel())
            own = {
                "points": self.listed(
                    [(x, y, z) for x in edges for y, z in ((0, 0), (1, 0), (1, 2), (0, 2))]
                ),
                "faces": compact if self.is_binary else text,
                "owner": self.listed([*range(n), 0, *np.repeat(range(n), 4)]),
                "neighbour": self.listed(range(1, n)),
                "boundary": b"1(shared { type processor; neighbProcNo %d; })" % (1 - rank),
                "cellProcAddressing": self.listed(cells),
            }
            for name, body in own.items():
                files.setdefault(name, []).append(body)
        for name, bodies in files.items():
            kind = ("faceCompactList" if self.is_binary else "faceList") if name == "faces" else "list"
            self.put(f"{folder}/polyMesh/{name}", kind, bodies)
        return self

    def fields(self, root, steps=range(8), parts=(range(6),), region=".", names=("U", "p")):
        for step in steps:
            for name in names:
                values, kind = (U, b"vector") if name == "U" else (P, b"scalar")
                start = b"dimensions [%s 0 0 0 0];\n" % (b"0 1 -1" if name == "U" else b"1 -1 -2")
                start += b"internalField nonuniform List<%s>\n" % kind
                bodies = [
                    start + self.listed(values[step, cells]) + b";\nboundaryField {}" for cells in parts
                ]
                self.put(f"{root}/{TIME[step]:g}/{region}/{name}", f"vol{kind.decode().title()}Field", bodies)
        return self

    def whole(self, steps=range(8)):
        return self.mesh("constant").fields(".", steps)

    def decomposed(self, steps=range(8)):
        for rank, cells in enumerate(RANKS):
            self.mesh(f"processor{rank}/constant", [cells], first_rank=rank)
            self.fields(f"processor{rank}", steps, [cells])
        return self

    def collated(self, steps=range(8)):
        return self.mesh("processors2/constant", RANKS).fields("processors2", steps, RANKS)
