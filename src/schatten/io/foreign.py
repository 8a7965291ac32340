"""Formats that are not read, and how to convert each."""

import re
from pathlib import Path

_PANDAS = "In Python: pandas.read_{}(FILE).to_parquet('data.parquet')"
_EXPORT = "Export its table as CSV"
# A name, how such a file starts, endings that tell by themselves, and the cure.
_FORMATS = (
    (
        "an SPSS file",
        rb"\$FL[23]@|.{40}ASCII SPSS PORT",
        ".zsav .por",
        "Save it from SPSS as CSV or Stata, or run: pspp-convert FILE data.csv",
    ),
    ("a SAS file", rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", "", _PANDAS.format("sas")),
    ("an R file", rb"RD[XA][23]\n", ".rds .rda .rdata", "Load it in R, and use write.csv"),
    ("an Arrow or Feather file", rb"ARROW1\0|FEA1\0", ".feather", _PANDAS.format("feather")),
    ("an ORC file", rb"ORC[\0-\x08\x11]", ".orc", _PANDAS.format("orc")),
    ("a pickle", rb"\x80[\x02-\x05]", ".pkl .pickle", f"If you trust it, load it. {_EXPORT}"),
    ("an SQLite database", rb"SQLite format 3\0", "", "Run: sqlite3 -csv -header FILE QUERY"),
    ("a database", rb"\0\x01\0\0Standard (Jet|ACE)|.{8}DUCK.\0", ".dbf", _EXPORT),
    ("an Avro file", rb"Obj\x01", "", _EXPORT),
    ("a LabVIEW TDMS file", rb"TDSm.\0", "", "Convert it with npTDMS, which writes HDF5"),
    ("a FITS file", rb"SIMPLE  = ", "", "Read it with astropy, and use numpy.save"),
    ("a GRIB file", rb"GRIB...[\x01\x02]", "", "Run: grib_to_netcdf -o data.nc FILE"),
    ("an HDF4 file", rb"\x0e\x03\x13\x01", "", "Run: h4toh5 FILE data.h5"),
    ("a PDF", rb"%PDF-\d", "", "Copy its table into a spreadsheet"),
    (
        "XML or HTML",
        rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)\b)",
        "",
        "Open it in a spreadsheet program, and save it as CSV",
    ),
    (
        "compressed, and not by gzip",
        rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
        "",
        "Unpack it first",
    ),
    (
        "a picture",
        rb"\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*",
        "",
        "See the commands inpaint, remove-text and video",
    ),
)


def refuse_foreign(path: Path, start: bytes) -> None:
    for name, signature, endings, cure in _FORMATS:
        if re.match(signature, start, re.DOTALL) or path.suffix.lower() in endings.split():
            raise ValueError(f"{path} is {name}, which is not read as a table. {cure}.")
