"""Turn each loop into a function of its arrays.

Small functions compile in half the time, a loop that recurs is compiled once, and the compiler
learns that the arrays do not overlap.
"""

import re

from qpx_backends.fused.arena import PLACE, Line


def outline(lines: list[Line]) -> tuple[list[str], list[Line]]:
    """The functions, and the lines with calls in place of their loops."""
    names: dict[str, str] = {}

    def call(line: str) -> str:
        places = list(dict.fromkeys(PLACE.findall(line)))
        body = re.sub(r"a\[@(\d+)@", lambda found: f"p{places.index(found[1])}[0", line)
        body = re.sub(r"a \+ @(\d+)@", lambda found: f"p{places.index(found[1])}", body)
        parameters = ", ".join(f"slot *__restrict__ p{k}" for k in range(len(places)))
        name = names.setdefault(f"({parameters}) {{ {body} }}", f"loop{len(names)}")
        return f"{name}({', '.join(f'a + @{place}@' for place in places)});"

    calls = [call(line) if isinstance(line, str) and "LOOP(" in line else line for line in lines]
    return [f"ROUTINE void {name}{text}" for text, name in names.items()], calls
