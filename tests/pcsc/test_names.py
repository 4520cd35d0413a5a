import pytest

from chargecard.readers.contract import ReaderOffline
from chargecard.readers.pcsc.names import Channels, choose


def mr801(unit):
    roles = ("Contactless Reader", "Device Controller", "SAM2 Reader", "SAM1 Reader")
    return [f"Jinmuyu MR801 {role} {unit}" for role in roles]


def acr(serial, first):
    model = "ACS ACR1252 1S CL Reader"
    return [
        f"{model} [ACR1252 1S CL Reader {role}] ({serial}) {first + at:02} 00"
        for at, role in enumerate(("PICC", "SAM"))
    ]


@pytest.mark.parametrize("port", ["mr801", "Jinmuyu MR801 Contactless Reader 0"])
def test_the_model_is_enough_to_find_every_channel(port):
    card, control, sam2, sam1 = mr801(0)
    assert choose([*acr("A", 0), *mr801(0)], port) == Channels(card, (sam1, sam2), control)


def test_of_two_like_devices_each_keeps_its_own_sams():
    card, control, sam2, sam1 = mr801(1)
    assert choose(mr801(0) + mr801(1), card) == Channels(card, (sam1, sam2), control)


def test_under_pcsc_lite_the_serial_number_ties_channels_together():
    card, sam = acr("B", 2)
    assert choose([*acr("A", 0), card, sam], "(B)") == Channels(card, (sam,), None)


def test_a_plain_reader_borrows_no_sam_unless_told_to():
    names = ["ACS ACR122U PICC Interface 00 00", "Generic Contact Reader 00 00", *mr801(0)]
    assert choose(names, "ACR122") == Channels(names[0], (), None)
    assert choose(names, "ACR122", ["generic"]).sams == (names[1],)


@pytest.mark.parametrize(
    ("names", "settings", "complaint"),
    [
        ([], ["MR801"], "lists no reader"),
        (mr801(0), ["ACR"], "'ACR' matches no PC/SC reader; use one of 'Jinmuyu"),
        (mr801(0) + mr801(1), ["Contactless"], "matches several"),
        (mr801(0), ["MR801", ["SAM"]], "reader.sam_readers: 'SAM' matches several"),
        (mr801(0), ["MR801", ["SAM1", "SAM1"]], "named twice"),
        (mr801(0), ["MR801", None, "LCD"], "reader.control_reader"),
    ],
)
def test_a_name_that_fits_none_or_several_is_explained(names, settings, complaint):
    with pytest.raises(ReaderOffline, match=complaint):
        choose(names, *settings)
