"""The tables and the channel names of OPM systems."""

import numpy as np
import pytest

from rtmeg import RtmegError
from rtmeg.config.sections import Input
from rtmeg.core.description import Description
from rtmeg.geometry.sensors import Sensors, read_sensors
from rtmeg.geometry.table import magnetometers
from rtmeg.inputs.align import Aligner

HELMET = """Name Px Py Pz Ox Oy Oz Layx Layy Sensor
C3~X -0.06 0 0.08 1 0 0 0.3 0.5 KB~[X]
C3~Z -0.06 0 0.08 0 0 1 0.3 0.5 KB~[Z]
Cz~Z 0 0 0.1 NaN NaN NaN 0.5 0.5 none
Pz~Z 0 -0.05 0.09 0 0 1 0.5 0.3 none
C4~Y 0.06 0.01 0.08 0 1 0 0.7 0.5 A1~[Y]
Helmet: adult Created: 1 2 2024 dd/mm/yyyy hh:mm
""".replace(" ", "\t").replace("~", " ")
FIELDLINE = ["00:01-BZ_CL", "00:02-BZ_CL", "01:01-BZ_OL"]


def cerca(folder, text=HELMET):
    (path := folder / "20240201_HelmConfig.tsv").write_text(text)
    return Sensors(read_sensors(path))


def fieldline():
    return Sensors(magnetometers(FIELDLINE, 0.1 * np.eye(3), np.eye(3)))


def columns(sensors, labels, **keys):
    blank = ("",) * len(labels)
    source = Description("opm", 1000, tuple(labels), blank, blank)
    return Aligner(source, sensors, Input(**keys)).columns.tolist()


@pytest.mark.parametrize(
    "text",
    [HELMET, HELMET.partition("Helmet:")[0], HELMET.replace("\t", ";").replace(".", ",")],
    ids=["whole", "no last line", "from a spreadsheet"],
)
def test_cercas_table_gives_the_filled_slots_in_the_helmets_frame(tmp_path, text):
    sensors = cerca(tmp_path, text)
    assert sensors.names == ["KB [X]", "KB [Z]", "A1 [Y]"]
    np.testing.assert_allclose(sensors.positions, [[-0.06, 0, 0.08]] * 2 + [[0.06, 0.01, 0.08]])
    np.testing.assert_allclose([each["loc"][9:] for each in sensors.channels], np.eye(3)[[0, 2, 1]])
    assert sensors.headless and sensors.header["dev_head_t"] is None


def test_a_slot_without_its_last_cell_is_refused(tmp_path):
    with pytest.raises(RtmegError, match="line 3: expected a name"):
        cerca(tmp_path, HELMET.replace("\tKB [Z]", ""))


def test_channels_match_in_each_vendors_spellings(tmp_path):
    assert columns(cerca(tmp_path), ["A1Y", "Trigger 1 [Z]", "KB[Z]", "kb x"]) == [3, 2, 0]
    assert columns(fieldline(), ["00:00:0", "01:01:28", "00:02:50", "00:01:50"]) == [3, 2, 1]


def test_matching_by_order_is_offered_only_if_no_name_matches():
    labels = ["FL1", "FL2", "FL3"]
    with pytest.raises(RtmegError, match=r'input\.match = "order"'):
        columns(fieldline(), labels)
    assert columns(fieldline(), labels, match="order") == [0, 1, 2]
    with pytest.raises(RtmegError, match=r"lacks 1 .* input\.bads\.$"):
        columns(fieldline(), ["00:01:50", "00:02:50", "01:01:50"])
