"""A small MPM visit, written both as classic Siemens DICOM and, by hand, as qMRI-BIDS."""

import json
import struct
from pathlib import Path

import nibabel as nib
import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from scipy.spatial.transform import Rotation

SHAPE, R1, R2STAR = (14, 16, 8), 0.9, 20.0
AXES = Rotation.from_euler("xyz", [8, -5, 11], degrees=True).as_matrix()  # of columns, rows and slices, in LPS
CONTRASTS = {"PDw": (6, 24.0, 4), "T1w": (21, 19.5, 4), "MTw": (6, 24.0, 3)}  # degrees, TR in ms, echoes
X, Y, Z = np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
DENSITY = 1000 * (1 + 0.2 * X * Y + 0.1 * Z) * (np.maximum(abs(X), abs(Y)) < 0.9) + 2
B1 = 1 + 0.08 * X - 0.05 * Y


def csa(entries):
    """A header in the SV10 format."""
    raw = b"SV10\4\3\2\1" + struct.pack("<2I", len(entries), 77)
    for name, value in entries.items():
        text, kind = str(value).encode() + b"\0", {int: b"IS", float: b"FD", str: b"UN"}[type(value)]
        raw += struct.pack("<64si4s3i", name.encode(), 1, kind, 0, 1, 77)
        raw += struct.pack("<4i", len(text), len(text), 77, len(text)) + text + bytes(-len(text) % 4)
    return raw


class Visit:
    """Each method adds the series of one scan to `folder`, and notes the same images for `write_bids`."""

    def __init__(self, folder, patient="SENTINEL4711"):
        self.folder, self.patient, self.number, self.images = Path(folder), patient, 0, {}
        self.folder.mkdir(parents=True, exist_ok=True)

    def series(self, name, sequence, volumes, protocol=None, voxel=3.0, slices=SHAPE[2], **tags):
        """`volumes` are pairs of voxels and their own tags. Returns the files."""
        self.number += 1
        protocol = {"sKSpace.lImagesPerSlab": SHAPE[2], "tProtocolName": '""SENTINEL""'} | (protocol or {})
        text = "\n".join(
            ["### ASCCONV BEGIN ###", *(f"{k}\t = \t{v}" for k, v in protocol.items()), "### ASCCONV END ###"]
        )
        common = {
            "SOPClassUID": MRImageStorage, "Modality": "MR", "Manufacturer": "SIEMENS", "MagneticFieldStrength": 3,
            "ManufacturerModelName": "Prisma", "SoftwareVersions": "syngo MR E11", "PatientID": self.patient,
            "PatientName": "SENTINEL^Jo", "PatientBirthDate": "19800304", "PatientSex": "F", "PatientWeight": 61,
            "PatientSize": 1.7, "StudyDate": "20200904", "StudyTime": "101500", "ImageComments": "SENTINEL note",
            "StudyInstanceUID": generate_uid(entropy_srcs=[self.patient]), "SeriesNumber": self.number,
            "SeriesInstanceUID": generate_uid(entropy_srcs=[self.patient, str(self.number)]), "ProtocolName": name,
            "SeriesDescription": name, "SequenceName": sequence, "ScanningSequence": "GR", "SequenceVariant": "SP",
            "MRAcquisitionType": "3D", "ImageType": ["ORIGINAL", "PRIMARY", "M", "ND"], "PatientPosition": "HFS",
            "AcquisitionTime": f"10{self.number + 15}00", "AcquisitionNumber": 1,
            "InPlanePhaseEncodingDirection": "COL",
            "ImageOrientationPatient": AXES.T[:2].ravel().round(8).tolist(), "PixelSpacing": [voxel, voxel],
            "SliceThickness": voxel, "Columns": SHAPE[0], "Rows": SHAPE[1], "SamplesPerPixel": 1, "BitsAllocated": 16,
            "BitsStored": 16, "HighBit": 15, "PixelRepresentation": 0, "PhotometricInterpretation": "MONOCHROME2",
        } | tags  # fmt: skip
        coil, files = common.pop("coil", "HEA;HEP"), []
        dataset = Dataset()
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        block = dataset.private_block(0x29, "SIEMENS CSA HEADER", create=True)
        block.add_new(0x10, "OB", csa({"PhaseEncodingDirectionPositive": 0, "ImaCoilString": coil}))
        block.add_new(0x20, "OB", csa({"UsedPatientWeight": 61, "MrPhoenixProtocol": text}))
        for data, own in volumes:
            dataset.update(common | own)
            for k in range(slices):
                dataset.InstanceNumber, dataset.SOPInstanceUID = len(files) + 1, generate_uid()
                dataset.ImagePositionPatient = (lps(voxel) @ [0, 0, k, 1])[:3].round(6).tolist()
                dataset.PixelData = np.rint(data[..., k]).astype("<u2").T.tobytes()
                files.append(self.folder / f"{self.patient}.{dataset.SOPInstanceUID[-12:]}.IMA")
                dataset.save_as(files[-1], enforce_file_format=True)
        return files

    def flash(self, contrast, echoes=None, phase=False, name=None, marked=True, **tags):
        angle, tr, count = CONTRASTS[contrast]
        alpha, e1, left = np.radians(angle) * B1, np.exp(-R1 * tr / 1000), 0.985 if contrast == "MTw" else 1
        signal = 20 * DENSITY * coil(contrast) * np.sin(alpha) * left * (1 - e1) / (1 - left * e1 * np.cos(alpha))
        volumes, mt = [], contrast == "MTw"
        for n in range(1, (echoes or count) + 1):
            te = round(2.2 * n + 0.1 * (contrast == "T1w"), 3)
            volumes.append((signal * np.exp(-R2STAR * te / 1000), {"EchoTime": te, "EchoNumbers": n}))
            sidecar = {"EchoTime": te / 1000, "FlipAngle": angle, "RepetitionTimeExcitation": tr / 1000, "MTState": mt}
            slot = f"echo-{n}_flip-{1 + (angle > 6)}_mt-{'on' if mt else 'off'}"
            self.images[f"anat/acq-{contrast}_{slot}_MPM"] = volumes[-1][0], sidecar
        protocol = {
            "alTR[0]": int(tr * 1000),
            "lContrasts": tags.pop("planned", count),
            "sWipMemBlock.adFree[2]": 137.0,
        }
        protocol |= {"sPrepPulses.ucMTC": "0x1"} if mt and marked else {}
        tags |= {"FlipAngle": angle, "RepetitionTime": tr, "ScanningSequence": "RM"}
        name = name or f"scan {'abc'[list(CONTRASTS).index(contrast)]}"
        files = self.series(name, f"fl3d_2l3d{count}", volumes, protocol, **tags)
        if phase:
            tags["ImageType"] = ["ORIGINAL", "PRIMARY", "P", "ND"]
            self.series(name, f"fl3d_2l3d{count}", [(2048 + 500 * X, own) for _, own in volumes], protocol, **tags)
        return files

    def receive(self, contrast):
        for role, data, element in (("head", DENSITY * coil(contrast), "HEA;HEP"), ("body", DENSITY, "BC")):
            self.series(
                "calibration", "fl3d_2l3d1", [(data, {})], EchoTime=2, RepetitionTime=6, FlipAngle=6, coil=element
            )
            self.images[f"fmap/acq-{role}{contrast}_RB1COR"] = data, {}

    def spin_stimulated_echo(self, sequence="seste1d3d2", pairs=11):
        volumes = []
        for n in range(pairs):
            nominal = 115 - 5 * n
            spin = 3 * DENSITY * np.sin(np.radians(nominal) * B1) ** 3
            stimulated = spin * abs(np.cos(np.radians(nominal) * B1)) * np.exp(-0.0338 * R1)
            for echo, (data, te) in enumerate(((spin, 39.06), (stimulated, 72.86)), 1):
                volumes.append((data, {"EchoTime": te, "EchoNumbers": echo, "AcquisitionNumber": n + 1}))
                sidecar = {
                    "EchoTime": te / 1000,
                    "FlipAngle": nominal,
                    "MixingTime": 0.0338,
                    "TotalReadoutTime": 0.01296,
                }
                self.images[f"fmap/echo-{echo}_flip-{11 - n:02}_TB1EPI"] = (
                    data,
                    sidecar | {"PhaseEncodingDirection": "j-"},
                )
        protocol = {f"sWipMemBlock.alFree[{n}]": value for n, value in ((4, 140), (5, 260), (13, 33800))}
        protocol |= {"lRepetitions": 10, "sKSpace.lPhaseEncodingLines": 48, "sPat.lAccelFactPE": 2}
        self.series("transmit", sequence, volumes, protocol, FlipAngle=0, RepetitionTime=500, ScanningSequence="RM")

    def static(self):
        tags = {"RepetitionTime": 400, "FlipAngle": 60, "MRAcquisitionType": "2D"}
        protocol, stored = {"alTE[0]": 10000, "alTE[1]": 12460, "lContrasts": 2}, np.rint(2048 + 300 * X + 200 * Y)
        volumes = [(DENSITY / n, {"EchoTime": te, "EchoNumbers": n}) for n, te in ((1, 10), (2, 12.46))]
        self.series("static", "*fm2d2r", volumes, protocol, **tags)
        tags |= {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"], "RescaleSlope": 2, "RescaleIntercept": -4096}
        self.series("static", "*fm2d2r", [(stored, volumes[1][1])], protocol, **tags)
        self.images |= {
            f"fmap/magnitude{n}": (d, {"EchoTime": t["EchoTime"] / 1000}) for n, (d, t) in enumerate(volumes, 1)
        }
        self.images["fmap/phasediff"] = 2 * stored - 4096, {"EchoTime1": 0.01, "EchoTime2": 0.01246}

    def actual_flip_angle(self, with_times=True):
        cos = np.cos(np.radians(60) * B1)
        pair = DENSITY, DENSITY * (1 + 5 * cos) / (5 + cos)
        protocol = {"alTR[0]": 20000, "alTR[1]": 100000} if with_times else {}
        volumes = [(data, {"EchoNumbers": n}) for n, data in enumerate(pair, 1)]
        self.series("transmit", "afi3d2", volumes, protocol, EchoTime=3, RepetitionTime=20, FlipAngle=60)
        for n, (data, tr) in enumerate(zip(pair, (0.02, 0.1), strict=True), 1):
            self.images[f"fmap/acq-tr{n}_TB1AFI"] = data, {"FlipAngle": 60, "RepetitionTimeExcitation": tr}

    def write_bids(self, root):
        """In the voxel order of the DICOM files, which is not that of dcm2niix."""
        for name, (data, sidecar) in self.images.items():
            path = root / "sub-01" / name.replace("/", "/sub-01_")
            path.parent.mkdir(parents=True, exist_ok=True)
            nib.Nifti1Image(np.rint(data).astype("f4"), np.diag([-1, -1, 1, 1]) @ lps(3.0)).to_filename(f"{path}.nii")
            Path(f"{path}.json").write_text(json.dumps(sidecar | {"MagneticFieldStrength": 3}))
        (root / "dataset_description.json").write_text('{"Name": "By hand", "BIDSVersion": "1.10.0"}')


def lps(voxel):
    affine = np.eye(4)
    affine[:3] = np.c_[AXES * voxel, [-20, -25, -10]]
    return affine


def coil(contrast):
    return 1 + 0.15 * (X, Y, -X)[list(CONTRASTS).index(contrast)]
