"""A made-up town that uses the whole format, and EPANET's own reading of a file."""

import warnings
from contextlib import contextmanager
from dataclasses import astuple
from math import isclose

import pytest

from pyomo_wdn.errors import InputWarning
from pyomo_wdn.io.inp import read_inp

SMALL = """\
[JUNCTIONS]
 A  10  5   ; the school
 B  12  2.50
[RESERVOIRS]
 R  60
[PIPES]
 1  R  A  1000  300  120
 2  A  B  500.0  200  110  0  Open  ;laid 1962
[OPTIONS]
 Units LPS
[END]
"""

TOWN = """\
[TITLE]
Château d'eau

[JUNCTIONS]
;ID Elev Demand Pattern
 A   10   0.5   day   ;the school
 B   12   0.25
 C   8    9     ;replaced below
 D   9
 E   7    0.1
 F   6    0.1
 G   5    0.2
 H   5    0.1
 Né  4    0.1

[RESERVOIRS]
 R   120  tide
 Low 20

[TANKS]
 T   100  5  1  9  12  0  volume  YES

[PIPES]
 1   R  A   1000  300  120
 2   A  B   500   200  110  2.5   Open  ;laid 1962
 3   B  C   400   200  100  CV
 4   C  T   300   150  100  0     Closed
 5   A  C   900   150  100
 6   D  Né  200   100  100
 7   A  T   800   100  100

[PUMPS]
 P1  Low  B  HEAD lift  SPEED 1.1
 P2  Low  C  POWER 2    PATTERN day

[VALVES]
 V1  B  D  100  PRV  30
 V2  C  E  100  TCV  4   0.5
 V3  C  F  100  GPV  loss
 V4  A  G  100  PCV  40  3  opening
 V5  A  H  100  PBV  2
 V6  E  F  100  FCV  0.05

[TAGS]
 NODE Né hospital
 LINK 6  iron

[DEMANDS]
 C  0.3  day  ;homes
 C  0.1       ;works

[STATUS]
 5   Closed
 V1  35

[PATTERNS]
 day   1.2  0.8
 day   0.5
 tide  1    1.01
 1     0.9  1.1

[CURVES]
 lift     1    110
 volume   0    0
 volume   10   1100
 loss     0    0
 loss     1    3
 opening  0    0
 opening  100  100

[CONTROLS]
 LINK 5 OPEN AT TIME 0  ;at once
 LINK V1 25 AT CLOCKTIME 10 PM
 LINK P1 CLOSED IF NODE T ABOVE 8
 LINK 4 OPEN IF NODE C BELOW 1
 LINK 6 CLOSED AT TIME 0 DISABLED

[RULES]
RULE flush
IF JUNCTION Né PRESSURE BELOW 200
THEN PIPE 6 STATUS IS CLOSED

[EMITTERS]
 B  0.01

[LEAKAGE]
 2  1.5  0.02

[QUALITY]
 Né  0.5

[REPORT]
 NODES A Né

[TIMES]
 Duration 24:00
 Pattern Timestep 2:00
 Start ClockTime 6 AM

[OPTIONS]
 Units LPS
 Headloss H-W
 Specific Gravity 1.2
 Demand Multiplier 1.5
 Emitter Exponent 0.6
 Quality Trace Né

[COORDINATES]
 A   1.5  2
 Né  3    4

[VERTICES]
 6  2  3

[END]
"""


def read_quietly(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return read_inp(path)


def flatten(value):
    """The leaves of nested containers and dataclasses."""
    if hasattr(value, "__dataclass_fields__"):
        value = astuple(value)
    if isinstance(value, dict):
        value = sorted(value.items())
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in flatten(item)]
    return [value]


def assert_close(ours, theirs, rel, what):
    for one, other in zip(flatten(ours), flatten(theirs), strict=True):
        if one != other:
            assert isinstance(one, float | int) and isclose(one, other, rel_tol=rel), (
                what,
                one,
                other,
            )


def assert_alike(one, other, rel=1e-13):
    """Two networks are equal but for the last digits of a unit conversion."""
    for name in one.__dataclass_fields__.keys() - {"origin"}:
        ours, theirs = getattr(one, name), getattr(other, name)
        if ours != theirs:
            assert_close(ours, theirs, rel, name)


@contextmanager
def in_epanet(path, folder):
    """Open a file in EPANET, and yield a function that calls the toolkit on it."""
    en = pytest.importorskip("epanet.toolkit")
    project = en.createproject()

    def call(name, *arguments):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="WARNING")
            return getattr(en, name)(project, *arguments)

    try:
        call("open", str(path), str(folder / "epanet.rpt"), "")
        yield call
    finally:
        en.close(project)
        en.deleteproject(project)


def epanet_heads(path, folder):
    """EPANET's heads in metres at time zero, with nothing of ours in between."""
    en = pytest.importorskip("epanet.toolkit")
    with in_epanet(path, folder) as call:
        call("setoption", en.ACCURACY, 1e-7)
        call("openH")
        call("initH", 0)
        call("runH")
        metres = 0.3048 if call("getflowunits") <= en.AFD else 1.0
        nodes = range(1, call("getcount", en.NODECOUNT) + 1)
        return {call("getnodeid", n): call("getnodevalue", n, en.HEAD) * metres for n in nodes}
