"""Turn each loop into a function of its arrays and sizes.

Small functions compile in half the time, a loop that recurs is compiled once, and the compiler
learns that the arrays do not overlap.
"""

import re

from qpx_backends.fused.arena import PLACE, Copy, Line
from qpx_backends.fused.sizes import MARK

_HAS_LOOP = re.compile(
    r"\b(LOOP|LISTED_ROWS|VECTORS|STEPS|ALONG_ROWS|DOWN_COLUMNS|WHERE_BEST)\("
).search


def outline(lines: list[Line]) -> tuple[list[str], list[Line]]:
    """The functions, and the lines with calls in place of their loops."""
    names: dict[str, str] = {}

    def call(line: str) -> str:
        places = list(dict.fromkeys(PLACE.findall(line)))
        body = re.sub(r"a\[@(\d+)@", lambda found: f"p{places.index(found[1])}[0", line)
        body = re.sub(r"a \+ @(\d+)@", lambda found: f"p{places.index(found[1])}", body)
        # A loop's count is a parameter apart from the strides, so square matrices are no new case.
        sizes: list[str] = []

        def parameter(found: re.Match[str]) -> str:
            is_stride = found.string[found.start() - 1] == "*"
            if not (is_stride and found[1] in sizes):
                sizes.append(found[1] if is_stride else f"({found[1]})")
            return f"m{sizes.index(found[1]) if is_stride else len(sizes) - 1}"

        body = MARK.sub(parameter, body)
        parameters = [f"slot *__restrict__ p{k}" for k in range(len(places))]
        parameters += [f"long m{k}" for k in range(len(sizes))]
        name = names.setdefault(f"({', '.join(parameters)}) {{ {body} }}", f"loop{len(names)}")
        return f"{name}({', '.join([f'a + @{place}@' for place in places] + sizes)});"

    def outlined(line: Line) -> Line:
        if not _HAS_LOOP(str(line)):
            return line
        return line._replace(text=call(line.text)) if isinstance(line, Copy) else call(line)

    calls = list(map(outlined, lines))
    return [f"ROUTINE void {name}{text}" for text, name in names.items()], calls
