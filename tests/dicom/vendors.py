"""Tiny visits in the layouts of four vendors. Every image is filled with one number, by which a test finds it again.

Times are in milliseconds. The elements follow real exports; how Philips stores AFI, B1 maps and MT is inferred.
"""

import copy
import io
import struct

import numpy as np
import pydicom
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.encaps import encapsulate

from tests.dicom.scanner import AXES, csa

VENDORS = ("siemens", "xa", "philips", "ge")
MAKERS = {"siemens": "SIEMENS", "xa": "Siemens Healthineers", "philips": "Philips", "ge": "GE MEDICAL SYSTEMS"}
SEQUENCES = {  # by technique; Siemens adds the count of echoes
    "GR": {"siemens": "*fl3d", "xa": "*fl3d", "philips": "T1FFE", "ge": "efgre3d"},
    "SE": {"siemens": "*se2d", "xa": "*se2d", "philips": "SE", "ge": "memp"},
}
ECHOES, SLICES, SIZE = (2.3, 4.6), 3, 8
START = 23 * 60 + 50  # minutes, so that a visit runs past midnight
MPM = {"PDw": (6, False, 100), "T1w": (21, False, 200), "MTw": (6, True, 60)}  # angle, MT pulse, first echo's value


def private(dataset, group, creator, elements, slot=0x10):
    dataset.add_new((group, slot), "LO", creator)
    for offset, (kind, value) in elements.items():
        dataset.add_new((group, slot << 8 | offset), kind, value)


def item(**elements):
    dataset = Dataset()
    dataset.update(elements)
    return dataset


class Scanner:
    """Collects the files of a visit, numbered as the vendor numbers them, until `export` writes them."""

    def __init__(self, vendor):
        self.vendor, self.count, self.minute, self.series = vendor, 0, 0, []

    def gre(self, name, angle, value, *, tr=25, echoes=ECHOES, mt=False, marked=None, **options):
        """A spoiled gradient echo, whose echoes hold `value`, one more, and so on."""
        images = [{"value": value + n, "EchoTime": te, "echo": n + 1} for n, te in enumerate(echoes)]
        options = {"SAR": round(0.004 * angle**2 / tr + 0.5 * mt, 5), "mt": mt if marked is None else marked} | options
        return self.scan(name, images, FlipAngle=angle, RepetitionTime=tr, **options)

    def mpm(self, *contrasts, **options):
        for name in contrasts or MPM:
            angle, mt, value = MPM[name]
            self.gre(name.lower(), angle, value, mt=mt, **options)

    def scan(self, name, images, *, again=False, **options):
        """Each image has a `value`, and may have `echo`, `dynamic`, `mt` and DICOM keywords.

        `again` makes it another reconstruction of the scan before. Returns the number of its first series.
        """
        self.count += 1
        self.minute += 0 if again else 3
        base = self.count * {"philips": 100, "xa": 1000}.get(self.vendor, 1) + (self.vendor in ("philips", "xa"))
        echoes = sorted({image.get("echo", 1) for image in images})
        for n, echo in enumerate(echoes if self.vendor == "xa" else [None]):
            files = []
            for image in (image for image in images if echo in (None, image.get("echo", 1))):
                files += self._image(name, base + n, len(files), images, options | image)
            self.series.append(files)
        return base

    def _image(self, name, number, written, images, given):
        lower = {key: value for key, value in given.items() if key.islower()}
        voxel, technique = lower.get("voxel", 2.0), given.get("ScanningSequence", "GR")
        dataset = item(
            SOPClassUID=uid.MRImageStorage, Modality="MR", Manufacturer=MAKERS[self.vendor], MagneticFieldStrength=3,
            ManufacturerModelName="Prisma" if self.vendor in ("siemens", "xa") else "Other", PatientID="SENTINEL4711",
            PatientName="SENTINEL^Jo", PatientBirthDate="19020304", StudyDate="20200904", StudyInstanceUID="1.2.3",
            SeriesNumber=number, SeriesInstanceUID=f"1.2.3.{number}", ProtocolName=name, SeriesDescription=name,
            ScanningSequence="GR", SequenceVariant="SP", MRAcquisitionType="3D", PatientPosition="HFS",
            ImageType=["ORIGINAL", "PRIMARY", "M", "ND"], ReceiveCoilName="BODY" if lower.get("body") else "Head",
            AcquisitionTime="{:02}{:02}00".format(*divmod((START + self.minute) % (24 * 60), 60)),
            AcquisitionNumber=lower.get("dynamic", 1), ImageOrientationPatient=AXES.T[:2].ravel().round(8).tolist(),
            PixelSpacing=[voxel, voxel], SliceThickness=voxel, Rows=SIZE, Columns=SIZE, SamplesPerPixel=1,
            BitsAllocated=16, BitsStored=16, HighBit=15, PixelRepresentation=0,
            PhotometricInterpretation="MONOCHROME2", EchoNumbers=lower.get("echo", 1),
        )  # fmt: skip
        lower.setdefault("planned", len({image.get("echo", 1) for image in images}))
        lower.setdefault("dynamics", max(image.get("dynamic", 1) for image in images))
        if "sequence" not in lower:
            lower["sequence"] = SEQUENCES["SE" if "SE" in technique else "GR"][self.vendor]
            lower["sequence"] += str(lower["planned"]) if self.vendor in ("siemens", "xa") else ""
        {"philips": self._philips, "ge": self._ge}.get(self.vendor, self._siemens)(dataset, lower)
        dataset.update({key: value for key, value in given.items() if key not in lower})
        if lower.get("stripped"):
            dataset.remove_private_tags()
        files = []
        for k in range(lower.get("slices", SLICES)):
            files.append(own := Dataset({tag: copy.copy(element) for tag, element in dataset.items()}))
            own.InstanceNumber, own.SOPInstanceUID = written + k + 1, f"1.2.3.{number}.{written + k + 1}"
            own.ImagePositionPatient = (AXES[:, 2] * voxel * k).round(6).tolist()
            own.PixelData = np.broadcast_to(given["value"], (SLICES, SIZE, SIZE))[k].astype("<u2").tobytes()
            own.file_meta = FileMetaDataset()
            own.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        return files

    def _siemens(self, dataset, scan):
        protocol = {"sKSpace.lImagesPerSlab": SLICES, "lContrasts": scan["planned"], **scan.get("protocol", {})}
        if scan.get("mt"):
            dataset.ScanOptions, protocol["sPrepPulses.ucMTC"] = "MT", 1
        lines = [f"{key} = {value}" for key, value in protocol.items()]
        text = "\n".join(["### ASCCONV BEGIN ###", *lines, "### ASCCONV END ###"])
        dataset.SequenceName = scan["sequence"]
        if self.vendor == "siemens":
            private(dataset, 0x29, "SIEMENS CSA HEADER", {0x20: ("OB", csa({"MrPhoenixProtocol": text}))})
            return
        del dataset.EchoNumbers
        dataset.SoftwareVersions = "syngo MR XA30"
        private(dataset, 0x21, "SIEMENS MR SDS 01", {0x19: ("OB", text.encode() + bytes(len(text) % 2))})
        private(dataset, 0x21, "SIEMENS MR SDI 02", {0x06: ("LO", f"X_{scan.get('echo', 1)}_1_1_1_1")}, slot=0x11)

    def _philips(self, dataset, scan):
        dataset.AcquisitionNumber = dataset.SeriesNumber // 100
        dataset.TemporalPositionIdentifier, dataset.NumberOfTemporalPositions = scan.get("dynamic", 1), scan["dynamics"]
        private(dataset, 0x2001, "Philips Imaging DD 001", {0x14: ("SL", scan["planned"]), 0x18: ("SL", SLICES)})
        private(dataset, 0x2005, "Philips MR Imaging DD 001", {0x0E: ("FL", scan.get("scale_slope", 1))})
        transfer = "OFF_RESONANCE" if scan.get("mt") else "NONE"
        frame = item(PulseSequenceName=scan["sequence"], MagnetizationTransfer=transfer)
        private(dataset, 0x2005, "Philips MR Imaging DD 005", {0x0F: ("SQ", [frame])}, slot=0x14)

    def _ge(self, dataset, scan):
        dataset.ProtocolName, dataset.ImagesInAcquisition = "Study of MTw and SWAN", SLICES * scan["planned"]
        dataset.ScanOptions = ["EDR_GEMS", "MT_GEMS"] if scan.get("mt") else "EDR_GEMS"
        private(dataset, 0x19, "GEMS_ACQU_01", {0x7E: ("SS", scan["planned"]), 0x9C: ("LO", scan["sequence"])})
        private(dataset, 0x21, "GEMS_RELA_01", {0x4F: ("SS", SLICES)})

    def export(self, folder, random=None):
        """With `random`, the files get shuffled names and the series shuffled numbers."""
        folder.mkdir(parents=True, exist_ok=True)
        files = [file for series in self.series for file in series]
        if random:
            random.shuffle(files)
            for series, number in zip(self.series, random.sample(range(1, 9000), len(self.series)), strict=True):
                for file in series:
                    file.SeriesNumber = number
        for n, file in enumerate(files):
            file.save_as(folder / f"SENTINEL.{n:04}.dcm", enforce_file_format=True)


def enhanced(files):
    """The files of a series as one enhanced file, with the frames ordered by slice as Philips orders them."""
    whole = copy.deepcopy(files[0])
    positions = list(dict.fromkeys(str(file.ImagePositionPatient) for file in files))
    files = sorted(files, key=lambda file: positions.index(str(file.ImagePositionPatient)))
    whole.PerFrameFunctionalGroupsSequence = []
    for file in files:
        place = positions.index(str(file.ImagePositionPatient)) + 1
        component = "PHASE" if "P" in file.ImageType else "MAGNITUDE"
        groups = {
            "MREcho": item(EffectiveEchoTime=float(file.EchoTime)),
            "MRTimingAndRelatedParameters": item(RepetitionTime=file.RepetitionTime, FlipAngle=file.FlipAngle),
            "MRImageFrameType": item(FrameType=file.ImageType, ComplexImageComponent=component),
            "FrameContent": item(
                FrameAcquisitionDateTime=file.StudyDate + file.AcquisitionTime, InStackPositionNumber=place, StackID="1"
            ),
            "PlanePosition": item(ImagePositionPatient=file.ImagePositionPatient),
            "PlaneOrientation": item(ImageOrientationPatient=file.ImageOrientationPatient),
            "PixelMeasures": item(PixelSpacing=file.PixelSpacing, SliceThickness=file.SliceThickness),
        }
        frame = item(**{f"{name}Sequence": [group] for name, group in groups.items()})
        if 0x2005140F in file:
            private(frame, 0x2005, "Philips MR Imaging DD 005", {0x0F: ("SQ", file[0x2005140F].value)}, slot=0x14)
        whole.PerFrameFunctionalGroupsSequence.append(frame)
    moved = "EchoTime EchoNumbers RepetitionTime FlipAngle AcquisitionTime ImagePositionPatient ImageOrientationPatient"
    for key in [*moved.split(), "PixelSpacing", "SliceThickness", 0x2005140F]:
        whole.pop(key, None)
    whole.SOPClassUID, whole.NumberOfFrames = uid.EnhancedMRImageStorage, len(files)
    whole.PixelData = b"".join(file.PixelData for file in files)
    return whole


def _lossless_jpeg(pixels):
    """Process 14 with the first predictor (ITU-T T.81, annex H), and a Huffman code of five bits for every size."""
    predicted = np.empty(pixels.shape, int)
    predicted[:, 1:], predicted[1:, 0], predicted[0, 0] = pixels[:, :-1], pixels[:-1, 0], 1 << 15
    bits = ""
    for difference in (pixels - predicted).ravel().tolist():
        size = abs(difference).bit_length()
        bits += f"{size:05b}" + (f"{(difference - (difference < 0)) % (1 << size):0{size}b}" if 0 < size < 16 else "")
    bits += "1" * (-len(bits) % 8)
    segments = {
        0xC3: struct.pack(">BHHBBBB", 16, *pixels.shape, 1, 1, 0x11, 0),
        0xC4: bytes([0, 0, 0, 0, 0, 17, *[0] * 11, *range(17)]),
        0xDA: bytes([1, 1, 0, 1, 0, 0]),
    }
    head = b"".join(struct.pack(">BBH", 0xFF, mark, len(body) + 2) + body for mark, body in segments.items())
    return b"\xff\xd8" + head + int(bits, 2).to_bytes(len(bits) // 8).replace(b"\xff", b"\xff\0") + b"\xff\xd9"


def _jpeg_2000(pixels):
    from PIL import Image

    Image.fromarray(pixels).save(stream := io.BytesIO(), "JPEG2000", no_jp2=True, irreversible=False)
    return stream.getvalue()


def compress(file, syntax):
    """Compress a file's frames without loss."""
    if syntax == uid.RLELossless:
        pydicom.pixels.compress(file, syntax, encoding_plugin="pydicom", generate_instance_uid=False)
        return
    encode = {uid.JPEGLosslessSV1: _lossless_jpeg, uid.JPEG2000Lossless: _jpeg_2000}[syntax]
    frames = np.frombuffer(file.PixelData, "<u2").reshape(-1, file.Rows, file.Columns)
    file.PixelData = encapsulate([encode(frame) for frame in frames])
    file["PixelData"].VR, file["PixelData"].is_undefined_length = "OB", True
    file.file_meta.TransferSyntaxUID = syntax
