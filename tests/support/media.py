"""Video and HEIC files, encoded by FFmpeg."""

import re
import struct
from fractions import Fraction

import av


def write_video(path, images, codec="libx264", pixels="yuv420p", source="rgb24", **properties):
    """`properties` are the codec's, such as `color_trc`."""
    with av.open(path, "w") as container:
        options = {"crf": "8", "preset": "ultrafast"}
        stream = container.add_stream(codec, rate=10, options=options)
        (stream.height, stream.width), stream.pix_fmt = images[0].shape[:2], pixels
        for name, value in properties.items():
            setattr(stream.codec_context, name, value)
        matrix = {"dst_colorspace": "BT2020"} if properties.get("colorspace") == 9 else {}
        for image in images:
            frame = av.VideoFrame.from_ndarray(image, format=source)
            container.mux(stream.encode(frame.reformat(format=pixels, **matrix)))
        container.mux(stream.encode())
    return path


def _box(kind, *parts):
    return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)


def write_heic(path, image, turns=0):
    """One HEVC picture in a HEIF container, to be shown turned anticlockwise so often."""
    encoder = av.CodecContext.create("libx265", "w")
    (encoder.height, encoder.width), encoder.pix_fmt = image.shape[:2], "yuv420p"
    encoder.time_base, encoder.color_range, encoder.colorspace = Fraction(1), 1, 6
    encoder.options = {"crf": "4", "x265-params": "log-level=none:info=0:pools=none"}
    packets = [*encoder.encode(av.VideoFrame.from_ndarray(image, "rgb24")), *encoder.encode()]
    units = re.split(b"\0?\0\0\1", b"".join(map(bytes, packets)))[1:]
    data = b"".join(struct.pack(">I", len(unit)) + unit for unit in units[3:])
    sets = [struct.pack(">BHH", unit[0] >> 1, 1, len(unit)) + unit for unit in units[:3]]
    main_profile = bytes.fromhex("01 01 60000000 000000000000 5d f000 fc fd f8 f8 0000 0f 03")
    plain = bytes(4)  # The version and flags of a full box.
    properties = (
        _box(b"hvcC", main_profile, *sets),
        _box(b"ispe", plain, struct.pack(">II", encoder.width, encoder.height)),
        _box(b"colr", b"nclx", struct.pack(">HHHB", 1, 13, 6, 0)),
        _box(b"irot", bytes([turns])),
    )

    def head(offset):
        return _box(b"ftyp", b"heic", plain, b"mif1heic") + _box(
            b"meta",
            plain,
            _box(b"hdlr", bytes(8), b"pict", bytes(13)),
            _box(b"pitm", plain, b"\0\1"),
            _box(b"iloc", plain, b"\x44\0", struct.pack(">4H2I", 1, 1, 0, 1, offset, len(data))),
            _box(b"iinf", plain, b"\0\1", _box(b"infe", b"\2\0\0\0\0\1\0\0hvc1\0")),
            _box(
                b"iprp",
                _box(b"ipco", *properties),
                _box(b"ipma", plain, struct.pack(">IH5B", 1, 1, 4, 0x81, 2, 3, 0x84)),
            ),
        )

    path.write_bytes(head(len(head(0)) + 8) + _box(b"mdat", data))
    return path
