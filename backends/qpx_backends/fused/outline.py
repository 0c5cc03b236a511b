"""Turn each loop into a function of its arrays and sizes.

Small functions compile in half the time, a loop that recurs is compiled once, and the compiler
learns that the arrays do not overlap.
"""

import re

from qpx_backends.fused.arena import PLACE, Line
from qpx_backends.fused.sizes import MARK

_HAS_LOOP = re.compile(r"\b(LOOP|VECTORS|ALONG|ALONG_ROWS|DOWN_COLUMNS|WHERE_BEST)\(").search


def outline(lines: list[Line]) -> tuple[list[str], list[Line]]:
    """The functions, and the lines with calls in place of their loops."""
    names: dict[str, str] = {}

    def call(line: str) -> str:
        places = list(dict.fromkeys(PLACE.findall(line)))
        body = re.sub(r"a\[@(\d+)@", lambda found: f"p{places.index(found[1])}[0", line)
        body = re.sub(r"a \+ @(\d+)@", lambda found: f"p{places.index(found[1])}", body)
        sizes = list(dict.fromkeys(MARK.findall(body)))
        body = MARK.sub(lambda found: f"m{sizes.index(found[1])}", body)
        parameters = [f"slot *__restrict__ p{k}" for k in range(len(places))]
        parameters += [f"long m{k}" for k in range(len(sizes))]
        name = names.setdefault(f"({', '.join(parameters)}) {{ {body} }}", f"loop{len(names)}")
        return f"{name}({', '.join([f'a + @{place}@' for place in places] + sizes)});"

    calls = [call(line) if isinstance(line, str) and _HAS_LOOP(line) else line for line in lines]
    return [f"ROUTINE void {name}{text}" for text, name in names.items()], calls
