"""Serves events and audio to WebSocket clients: python assistant.py DEVICE CHANNELS PORT

The device's last channel holds what the loudspeaker plays. A text message is an event, in JSON. A
binary one is a talker's number in one byte, and then 20 ms of their sound as 16-bit samples.
It needs `pip install websockets`.
"""

import asyncio
import json
import socket
import sys

import sounddevice as sd
from websockets.asyncio.server import ServerConnection, broadcast, serve
from websockets.typing import Origin

import streamsep

RATE, FRAMES = 16000, 320


async def main(device: int | str, channels: int, port: int) -> None:
    talkers: set[int] = set()
    with (
        streamsep.Separator(
            RATE, channels, "auto", mode="live", background="process", playback=[channels - 1]
        ) as separator,
        sd.InputStream(RATE, device=device, channels=channels, latency=0.1) as microphones,
    ):
        # Some clients send the server's own address as their origin. No other is allowed, or any
        # page in a browser could listen to the room.
        listener = socket.create_server(("127.0.0.1", port))
        port = listener.getsockname()[1]
        origins = [None, *(Origin(f"http://{host}:{port}") for host in ("127.0.0.1", "localhost"))]
        server = await serve(ServerConnection.wait_closed, sock=listener, origins=origins)
        print(f"ws://127.0.0.1:{port}", flush=True)
        while True:
            block, _ = await asyncio.to_thread(microphones.read, FRAMES)
            tracks = (32767 * separator.process(block).clip(-1, 1)).astype("<i2")
            for event in separator.events():
                broadcast(server.connections, json.dumps(event._asdict()))
                (talkers.discard if event.kind == "merged" else talkers.add)(event.talker)
            for talker in talkers:
                broadcast(server.connections, bytes([talker]) + tracks[:, talker].tobytes())


name, channels, port = sys.argv[1:]
asyncio.run(main(int(name) if name.isdecimal() else name, int(channels), int(port)))
