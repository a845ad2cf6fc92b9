"""A container's health check: exits with 0 if PORT answers 200 at PATH. The image has no curl."""

import socket
import sys

port, path = sys.argv[1:]
with socket.create_connection(("127.0.0.1", int(port)), timeout=4) as connection:
    connection.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
    reply = connection.makefile(errors="replace").read()
print(reply.partition("\n\n")[2].strip())
sys.exit(0 if reply.split()[1:2] == ["200"] else 1)
