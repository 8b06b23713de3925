"""Drives zfec, Rizzo's Reed-Solomon codec, with the arguments and formats of codec-peer.

encode zfec SIZE SUB_BLOCKS FIRST_ESI COUNT < block > repair symbols
decode zfec SIZE SUB_BLOCKS K < symbols, each after a 32-bit ESI > block
"""

import sys

import zfec

MAX_SYMBOLS = 255


def cut(data: bytes, size: int) -> list[bytes]:
    return [data[i : i + size] for i in range(0, len(data), size)]


def encode(data: bytes, size: int, first_esi: int, count: int) -> bytes:
    source = cut(data, size)
    wanted = list(range(first_esi, first_esi + count))
    return b"".join(zfec.Encoder(len(source), MAX_SYMBOLS).encode(source, wanted))


def decode(data: bytes, size: int, k: int) -> bytes:
    records = cut(data, 4 + size)[:k]
    esis = [int.from_bytes(record[:4], "big") for record in records]
    return b"".join(zfec.Decoder(k, MAX_SYMBOLS).decode([record[4:] for record in records], esis))


def main() -> None:
    match sys.argv[1:]:
        case ["encode", "zfec", size, "1", first_esi, count]:
            result = encode(sys.stdin.buffer.read(), int(size), int(first_esi), int(count))
        case ["decode", "zfec", size, "1", k]:
            result = decode(sys.stdin.buffer.read(), int(size), int(k))
        case _:
            sys.exit(__doc__)
    sys.stdout.buffer.write(result)


if __name__ == "__main__":
    main()
