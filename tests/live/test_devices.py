import pytest

from streamsep import Device, DeviceError
from streamsep.live import _devices

HOSTS = ["MME", "Windows DirectSound", "Windows WASAPI", "Windows WDM-KS"]
LISTED = [(name, host) for host in HOSTS for name in ("USB Array", "Webcam @ desk")]


@pytest.fixture(autouse=True)
def as_on_windows(monkeypatch):
    listed = [Device(index, *entry, 4, 0, 48000) for index, entry in enumerate(LISTED)]
    monkeypatch.setattr(_devices, "devices", lambda: listed)


@pytest.mark.parametrize(
    ("wanted", "index"), [("usb", 4), ("usb@mme", 0), ("USB Array @ WDM", 6), ("@ desk", 5), (3, 3)]
)
def test_one_host_api_is_chosen_unless_it_is_named(wanted, index):
    assert _devices.find_device(wanted, "input").index == index


def test_two_devices_are_still_told_apart():
    with pytest.raises(DeviceError, match="several"):
        _devices.find_device("b", "input")
