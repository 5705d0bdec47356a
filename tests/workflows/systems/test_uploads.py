"""What each uploaded file is taken for."""

import io
import zipfile
from itertools import permutations

import pytest

from reobserve.analytics.errors import InputError
from reobserve.workflows.systems.uploads import ReadOptions, Upload, guess_roles, read_upload, unpacked

EDGES = "From;To;Weight\na;b;0,5\n"


@pytest.mark.parametrize(
    "files",
    [
        {"sensors": ("1.csv", "sensor,state,x,y,cost\ny,b,0,0,1\n")},
        {"sensors": ("1.csv", "# Plant 4\n\nTag\tNode\ny\tb\n"), "model": ("sensor network.csv", EDGES)},
        {"states": ("1.csv", "node,cost\na,2\n"), "inputs": ("2.csv", "input,state\nu,a\n"), "model": ("3.csv", EDGES)},
        {"links": ("links.csv", "source,target\ny,z\n"), "model": ("plant.csv", EDGES)},
        {"model": ("links.csv", EDGES)},
        {"correlations": ("1.csv", "source,target,rho\na,b,0.5\n"), "model": ("2.csv", EDGES)},
        {"model": ("plant.csv", "state,a,b\na,1,0\nb,1,1\n")},
        {"model": ("states.inp", "[JUNCTIONS]\n;ID Demand\nJ1 1\n"), "sensors": ("1.csv", "sensor,state\ny,J1\n")},
    ],
)
def test_roles_follow_from_the_headers_in_any_order(files):
    for order in permutations(Upload(name, text.encode()) for name, text in files.values()):
        assert guess_roles(order) == {role: name for role, (name, _) in files.items()}


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return Upload("plant.zip", content.getvalue())


def test_a_zipped_folder_is_read_and_another_archive_is_left_whole():
    files = unpacked([zipped({"plant/system.toml": 'model = "e.csv"', "plant/e.csv": EDGES, "__MACOSX/._e.csv": ""})])
    assert read_upload(files, guess_roles(files), ReadOptions()).states == ("a", "b")
    other = zipped({"grid_EQ.xml": "<a/>"})
    assert unpacked([other]) == [other]
    with pytest.raises(InputError, match="cut off"):
        unpacked([Upload("plant.zip", other.data[:40])])
