"""What a program that was compiled for a GPU would do, from its text."""

import collections
import re

# A loop whose length is data is taken to make this many trips, with a wait before each and after
# the last. Damped Newton steps in a resample are a fallback, and are taken to make none.
TRIPS = 4
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "after-all",
    "opt-barrier",
}
_INSTRUCTION = re.compile(r"= (?:\(.*?\)|\S+) ([a-z][\w-]*)\(")


def count(text):
    """Kernel launches and waits on the host, each once for each trip of its loops."""
    blocks = re.findall(r"^(ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    bodies = {name: body for _, name, body in blocks}

    def called(line, key):
        return re.search(rf"{key}=%?([\w.-]+)", line)[1]

    def has_a_loss(name):
        inner = re.findall(r"(?:calls|body|to_apply)=%?([\w.-]+)", bodies[name])
        return "log-plus-one(" in bodies[name] or any(map(has_a_loss, inner))

    def visit(name):
        total = collections.Counter()
        for line in bodies[name].splitlines():
            kind = (match := _INSTRUCTION.search(line)) and match[1]
            if kind == "while":
                known, body = (
                    re.search(r'"known_trip_count":\{"n":"(\d+)"', line),
                    called(line, "body"),
                )
                fallback = "vmap" in line.partition("op_name=")[2] and has_a_loss(body)
                trips = int(known[1]) if known else 0 if fallback else TRIPS
                total += times(visit(body), trips)
                if not known:
                    tests = visit(called(line, "condition")) + collections.Counter(waits=1)
                    total += times(tests, trips + 1)
            elif kind == "call":
                total += visit(called(line, "to_apply"))
            elif kind and kind not in _FREE and not kind.endswith("-done"):
                total["launches"] += 1
        return total

    total = visit(next(name for entry, name, _ in blocks if entry))
    total["narrow scatters"] = len(re.findall(r"= (?:[us](?:8|16)|pred)\[[^=]* scatter\(", text))
    return total


def times(counts, factor):
    return collections.Counter({name: value * factor for name, value in counts.items()})
