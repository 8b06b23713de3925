"""A Diameter node on python-diameter, which a test directs line by line.

Usage: diameter_peer.py APPLICATION HOST ADDRESS PEER PEER_ADDRESS listen|connect

It prints "started" once it listens or connects, and then each message that it gets as
"request COMMAND AVPS" or "answer COMMAND AVPS". It reads "request COMMAND AVPS", and
"answer AVPS" for the oldest request that has none. AVPS is a list such as
`Result-Code=2001 Group{ TMGI=0x00000100f110 Text="a b" }`, with the names and types
of the library's dictionary. The node adds its origin, and to an answer the session.
"""

import json
import logging
import os
import queue
import re
import sys
import time
from collections.abc import Iterator
from datetime import datetime

from diameter.message import Message, MessageHeader
from diameter.message.avp import Avp, AvpAddress, AvpGrouped, AvpOctetString, AvpTime, AvpUtf8String
from diameter.message.avp.dictionary import AVP_DICTIONARY, AVP_VENDOR_DICTIONARY
from diameter.node import Node
from diameter.node.application import Application
from diameter.node.node import NotRoutable

PORT = 3868
TGPP = 10415
SESSION_ID = 263
CODES = {entry["name"]: (code, TGPP) for code, entry in AVP_VENDOR_DICTIONARY[TGPP].items()} | {
    entry["name"]: (code, 0) for code, entry in AVP_DICTIONARY.items()
}
TOKEN = re.compile(r'[\w-]+="[^"]*"|\S+')


def say(line: str) -> None:
    sys.stdout.write(line + "\n")
    sys.stdout.flush()


def parse(tokens: Iterator[str]) -> list[Avp]:
    avps = []
    for token in tokens:
        if token == "}":
            break
        name, _, text = token.removesuffix("{").partition("=")
        avp = Avp.new(*CODES[name])
        if isinstance(avp, AvpGrouped):
            avp.value = parse(tokens)
        elif text.startswith("0x"):
            avp.payload = bytes.fromhex(text[2:])
        elif isinstance(avp, AvpTime):
            avp.value = datetime.fromtimestamp(int(text))
        elif isinstance(avp, AvpOctetString | AvpUtf8String):
            avp.payload = text.strip('"').encode()
        else:
            avp.value = int(text)
        avps.append(avp)
    return avps


def show(avp: Avp) -> str:
    value = avp.value
    if isinstance(avp, AvpGrouped):
        return " ".join([avp.name + "{", *map(show, value), "}"])
    if isinstance(avp, AvpAddress):
        value = value[1]
    elif isinstance(value, bytes):
        value = value.decode() if re.fullmatch(rb"[ -~]{4,}", value) else "0x" + value.hex()
    return f"{avp.name}={json.dumps(value) if ' ' in str(value) else value}"


def report(kind: str, message: Message) -> None:
    say(" ".join([kind, str(message.header.command_code), *map(show, message.avps)]))


class Puppet(Application):  # type: ignore[misc]
    def __init__(self, application: int) -> None:
        super().__init__(application, is_auth_application=True)
        self.unanswered: queue.Queue[Message] = queue.Queue()

    def handle_request(self, message: Message) -> None:
        self.unanswered.put(message)
        report("request", message)

    def obey(self, line: str) -> None:
        tokens = iter(TOKEN.findall(line))
        origin = parse(iter([f"Origin-Host={self.node.origin_host}", f"Origin-Realm={self.node.realm_name}"]))
        if next(tokens) == "answer":
            request = self.unanswered.get_nowait()
            session = [avp for avp in request.avps if avp.code == SESSION_ID]
            self.send_answer(Message(request.to_answer().header, session + origin + parse(tokens)))
            return
        header = MessageHeader(command_code=int(next(tokens)))
        header.is_request = header.is_proxyable = True
        session, *rest = parse(tokens)
        message = Message(header, [session, *origin, *rest])
        while True:
            try:
                report("answer", self.send_request(message))
                return
            except NotRoutable:  # the connection is still being made
                time.sleep(0.01)


def main() -> None:
    application, host, address, peer_host, peer_address, role = sys.argv[1:]
    logging.disable(logging.WARNING)
    listens = role == "listen"
    node = Node(host, host.partition(".")[2], [address], PORT if listens else None, vendor_ids=[TGPP])
    node.validate_received_request_avps = False  # it would hold an AAR to the rules of NASREQ
    node.wakeup_interval = 0.1
    peer = node.add_peer(f"aaa://{peer_host}:{PORT}", None, [peer_address], is_persistent=not listens)
    peer.always_reconnect, peer.reconnect_wait = True, 0
    puppet = Puppet(int(application))
    node.add_application(puppet, [peer])
    node.start()
    say("started")
    try:
        for line in sys.stdin:
            puppet.obey(line)
    except Exception as error:
        say(f"failed: {error!r}")
    os._exit(0)  # the node's own stop takes seconds


if __name__ == "__main__":
    main()
