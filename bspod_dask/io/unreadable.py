"""What a file that no reader takes seems to be, and how to export something that can be read."""

import re

from bspod_dask.errors import RecordError
from bspod_dask.io.paths import shown
from bspod_dask.io.sniff import Head

_FRAMES = "Export the frames as TIFF images, with the camera's software"
_UNPACK = "Unpack it, and open what it holds"
_RESAVE = "Load it, and save the arrays with save('-v7', ...)"
_AS_ENSIGHT = "Export the snapshots as EnSight Gold, CGNS or CSV"
_AS_CASE = "Open the .case file that lists it. If ParaView wrote none, save the series as .pvd"
_AS_CSV = "Save it as CSV, with a row to a time or to a point"

# A pattern for the first bytes, what the file is, and the remedy. These are tried before any reader.
_SIGNATURES = (
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "Fetch it with: git lfs pull"),
    (rb"# Created by Octave|Octave-1-[LB]", "in Octave's own format", _RESAVE),
    (rb"#!SZPLT", "a Tecplot SZL file", "Export it as Tecplot's ASCII .dat or binary .plt, or as VTK"),
    (rb"\xec\x2b\x08\x00", "a binary restart file of SU2", "Convert the series with SU2_SOL, to PARAVIEW"),
    (rb"GRIB.{3}[\x01\x02]", "a GRIB file", "Convert it with: grib_to_netcdf -o OUT.nc IN"),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Convert it with: h4toh5 IN OUT.h5"),
    (rb"TDSm", "a LabVIEW TDMS file", "Convert it to HDF5 with the npTDMS package"),
    (rb"PAR1[\x00-\x1f]|ARROW1\x00", "a Parquet or Arrow table", _AS_CSV),
    (rb"SQLite format 3\x00", "an SQLite database", _AS_CSV),
    (rb"\xd0\xcf\x11\xe0", "an older Excel (.xls) or Office file", "Save it as .xlsx or CSV"),
    (rb"SIMPLE  = +T", "a FITS file", "Read it with astropy, and save the frames with numpy.save"),
    (rb".{128}DICM", "a DICOM image", _FRAMES),
    (rb"PCO-", "a PCO .b16 image", _FRAMES),
    (rb"\xed\xfe\x00\x00N\x00o\x00r", "a Norpix StreamPix sequence", _FRAMES),
    (rb".{4}ftyp(hei[cx]|mif1|avif|crx )", "a HEIF, AVIF or Canon raw picture", _FRAMES),
    (rb"fLaC|OggS|ID3[\x02-\x04]|.{4}ftypM4A ", "compressed sound", "Convert it with: ffmpeg -i IN OUT.wav"),
    (rb"[^\x00]{0,1500}FoamFile\s*\{", "one file of an OpenFOAM case", "Open the case's folder"),
    (rb"%PDF-", "a PDF document", "Open the data that it was made from"),
    (rb"\s*<(?i:!doctype html|html)", "a web page", "If a download saved it, download the file itself"),
    (rb"\x80[\x02-\x05][\x95c}\]]", "a pickle, which is never loaded", "Save the arrays with numpy.savez"),
)
# Formats with no signature of their own, or with one that a reader would mistake.
_SUFFIXES = (
    ((".im7", ".imx", ".ims", ".set", ".vec7"), "a DaVis image or set", "Export TIFF images or .vc7 vectors"),
    ((".mraw", ".cih", ".cihx"), "a Photron recording", _FRAMES),
    ((".nef", ".cr2", ".arw", ".dng"), "a camera's raw picture", _FRAMES),
    ((".nd2", ".czi", ".lif", ".spe", ".sif"), "in a camera maker's own format", _FRAMES),
    ((".cas.h5", ".dat.h5", ".cas.gz"), "a Fluent case or data file", _AS_ENSIGHT),
    ((".bp", ".bp4", ".bp5"), "ADIOS2 output", "Save it as .pvd with ParaView"),
    ((".sim", ".ccm"), "a STAR-CCM+ file", _AS_ENSIGHT),
    ((".trn", ".odb"), "a solver's own result file", _AS_ENSIGHT),
    ((".ods", ".xlsb", ".numbers"), "a spreadsheet", "Save it as .xlsx or CSV"),
)
# Consulted only for a file that no reader has taken.
_LAST_GUESSES = (
    (rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed (gzip or the like) and not text", _UNPACK),
    (rb"PK\x03\x04", "a zip archive with no record that can be read in place", _UNPACK),
    (rb"7z\xbc\xaf|Rar!|.{257}ustar", "an archive", _UNPACK),
    (rb"C Binary|.{80}part[\x00 ]{76}", "one file of an EnSight case", _AS_CASE),
)
_LAST_SUFFIXES = (
    ((".mat",), "a MATLAB file of version 4, or a damaged one", _RESAVE),
    ((".cas", ".res", ".def"), "a file of Fluent or CFX", _AS_ENSIGHT),
)
_READ = (
    "Zarr, NetCDF, HDF5, MATLAB, NumPy, images, video, text tables, .xlsx, WAV, OpenFOAM, VTK, EnSight, "
    "Tecplot, XDMF, CGNS, Nek5000, PLOT3D and DaVis .vc7"
)


def foreign(head: Head) -> tuple[str, str] | None:
    """What the file is and the remedy, if it is of a kind that is known and not read."""
    return _matching(_SIGNATURES, head) or _named(_SUFFIXES, head)


def unreadable(path: str) -> RecordError:
    """The error for a file that no reader takes."""
    head = Head.of(path)
    if not head.data.strip():
        return RecordError(f"{shown(path)} is empty. Copy or export it again.")
    if found := foreign(head) or _matching(_LAST_GUESSES, head) or _named(_LAST_SUFFIXES, head):
        return RecordError(
            f"{shown(path)} seems to be {found[0]}. That is none of the formats that can be read. {found[1]}."
        )
    return RecordError(
        f"{shown(path)} is a binary file in none of the formats that can be read: {_READ}. Export it in one "
        "of these. If it holds bare numbers, map them with numpy.memmap and pass that array."
    )


def _named(rows: tuple[tuple[tuple[str, ...], str, str], ...], head: Head) -> tuple[str, str] | None:
    return next(((what, remedy) for suffixes, what, remedy in rows if head.has_suffix(*suffixes)), None)


def _matching(rows: tuple[tuple[bytes, str, str], ...], head: Head) -> tuple[str, str] | None:
    return next(((what, remedy) for start, what, remedy in rows if re.match(start, head.data, re.S)), None)
