"""Runs `ceph` commands over one kept connection: a JSON list of words in, a JSON object out."""

import json
import sys

import ceph_argparse
import rados

UNKNOWN = (-22, b"", "no such command, or not yet")

cluster = rados.Rados(conffile="")
cluster.connect()
signatures: dict = {}
parsed: dict = {}


def parse(words: list) -> dict:
    # Trying all signatures would take longer than the command.
    likely = {key: entry for key, entry in signatures.items() if str(entry["sig"][0]) == words[0]}
    return ceph_argparse.validate_command(likely, words) if likely else {}


def run(words: list) -> tuple:
    command = parsed.get(tuple(words)) or parse(words)
    if not command:
        # The manager's commands appear once it has loaded its modules.
        described = cluster.mon_command(json.dumps({"prefix": "get_command_descriptions"}), b"")[1]
        signatures.update(ceph_argparse.parse_json_funcsigs(described.decode(), "cli"))
        command = parse(words)
    parsed[tuple(words)] = command
    return ceph_argparse.json_command(cluster, argdict=dict(command, format="json")) if command else UNKNOWN


for line in sys.stdin:
    code, output, message = run(json.loads(line))
    print(json.dumps({"code": code, "output": output.decode(), "message": message}), flush=True)
