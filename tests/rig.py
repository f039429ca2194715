"""A small simulated scanner and a config for it, for the tests of the live service."""

from functools import cache

from harness.live import Sender, unique
from rtmeg.simulation.scene import Scene, helmet

CONFIG = """
[head]
origin_mm = [0, 0, 40]
[regions.a]
center_mm = [-40, 0, 80]
radius_mm = 10
[streams.clean]
method = "dssp"
[streams.rois]
method = "nulling"
from = "clean"
regions = ["a"]
"""


@cache
def simulated(system="ctf151"):
    scene = Scene(helmet(system), 8, seed=7)
    return scene, scene.background() + scene.noise() + scene.implant(30)


class Rig:
    def __init__(self, folder, system="ctf151"):
        self.scene, self.signal = simulated(system)
        self.name, self.names = unique(), self.scene.sensors.names
        self.scene.raw(self.signal[:10]).save(folder / "sensors_raw.fif", overwrite=True)

    def config(self, input="", rest=CONFIG):
        return f"[input]\nlsl = '{self.name}'\nsensors = 'sensors_raw.fif'\n{input}\n{rest}"

    def source(self, labels=None, **options):
        """A source that the service has connected to."""
        return Sender(self.name, labels or self.names, **options).wait()
