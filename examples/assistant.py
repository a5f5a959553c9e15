"""Serves events and audio to WebSocket clients: python assistant.py DEVICE CHANNELS PORT

The device's last channel holds what the loudspeaker plays. A text message is an event, in JSON. A
binary one is a talker's number in one byte, and then 20 ms of their sound as 16-bit samples.
It needs `pip install websockets`.
"""

import asyncio
import json
import sys

import sounddevice as sd
from websockets.asyncio.server import ServerConnection, broadcast, serve

import streamsep

RATE, FRAMES = 16000, 320


async def main(device: str, channels: int, port: int) -> None:
    talkers: set[int] = set()
    with (
        streamsep.Separator(
            RATE, channels, "auto", mode="live", background="process", playback=[channels - 1]
        ) as separator,
        sd.InputStream(RATE, device=device, channels=channels, latency=0.1) as microphones,
    ):
        # No origin is allowed, or any page in a browser could listen to the room.
        server = await serve(ServerConnection.wait_closed, "127.0.0.1", port, origins=[None])
        print(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
        while True:
            block, _ = await asyncio.to_thread(microphones.read, FRAMES)
            tracks = (32767 * separator.process(block).clip(-1, 1)).astype("<i2")
            for event in separator.events():
                broadcast(server.connections, json.dumps(event._asdict()))
                (talkers.discard if event.kind == "merged" else talkers.add)(event.talker)
            for talker in talkers:
                broadcast(server.connections, bytes([talker]) + tracks[:, talker].tobytes())


asyncio.run(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
