"""Drives the FLUTE sender and receiver of flute-alc, without a socket.

send CODE CENC PACKETS FILE...
receive PACKETS FOLDER

PACKETS is a file of datagrams, each after a 32-bit length. CODE is none, rs or rs129.
CENC is 0 (none), 1 (zlib), 2 (deflate) or 3 (gzip).
"""

import sys
from pathlib import Path

from flute import receiver, sender

SYMBOL, BLOCK, PARITY = 1400, 60, 20


def send(code: str, cenc: int, packets: Path, files: list[str]) -> None:
    oti = {
        "none": sender.Oti.new_no_code(SYMBOL, BLOCK),
        "rs": sender.Oti.new_reed_solomon_rs28(SYMBOL, BLOCK, PARITY),
        "rs129": sender.Oti.new_reed_solomon_rs28_under_specified(SYMBOL, BLOCK, PARITY),
    }[code]
    config = sender.Config()
    config.fdt_cenc = cenc
    session = sender.Sender(1, oti, config)
    for name in files:
        session.add_file(name, cenc, "application/octet-stream", None, None)
    session.publish()
    with packets.open("wb") as out:
        while (packet := session.read()) is not None:
            out.write(len(packet).to_bytes(4, "big") + bytes(packet))


def receive(packets: Path, folder: str) -> None:
    label = receiver.UDPEndpoint("239.255.0.1", 4000)
    sessions = receiver.MultiReceiver(receiver.ObjectWriterBuilder(folder), receiver.Config())
    with packets.open("rb") as source:
        while length := source.read(4):
            sessions.push(label, source.read(int.from_bytes(length, "big")))


def main() -> None:
    match sys.argv[1:]:
        case ["send", code, cenc, packets, *files]:
            send(code, int(cenc), Path(packets), files)
        case ["receive", packets, folder]:
            receive(Path(packets), folder)
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main()
