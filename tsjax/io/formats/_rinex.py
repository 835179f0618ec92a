"""RINEX clock files, versions 2.00 to 3.04."""

import re
import warnings

from tsjax.io._samples import Collector, Samples, bad_line, calendar_seconds

_WHOLE = re.compile(r"[EeDd][+-]\d{2,3}$")


def recognises(text: str) -> bool:
    return "RINEX VERSION / TYPE" in text[:200].lstrip("\n").partition("\n")[0]


def parse(text: str) -> Samples:
    lines = text.split("\n")
    first = next(line for line in lines if line.strip())
    if first[10:60].strip()[:1].upper() != "C":
        raise ValueError(f"it is a RINEX file of {first[10:60].strip()[:20]!r}, not of clocks.")
    # Labels stand right of column 60, so that a comment cannot pass for one.
    end = next((i for i, line in enumerate(lines) if line[60:].strip() == "END OF HEADER"), None)
    if end is None:
        raise ValueError("its RINEX header has no END OF HEADER, so it is cut short or damaged.")
    references = [
        line.split()[0].upper()
        for line in lines[:end]
        if line.rstrip().endswith("ANALYSIS CLK REF")
    ]

    found, times, others, continued = Collector(), dict[tuple[str, ...], float](), 0, False
    for number, line in enumerate(lines[end + 1 :], end + 2):
        if not (fields := line.split()):
            continue
        try:
            if fields[0] in ("AR", "AS"):
                if len(fields) < 10 or (number == len(lines) and not _WHOLE.search(fields[9])):
                    raise ValueError("the record is cut short")
                if (stamp := tuple(fields[2:8])) not in times:
                    times[stamp] = calendar_seconds(fields[2:8])
                bias = float(fields[9].replace("D", "E").replace("d", "e"))
                found.add(fields[1].upper(), times[stamp], bias)
                continued = int(fields[8]) > 2
            elif fields[0] in ("CR", "DR", "MS"):
                others, continued = others + 1, True
            elif continued and fields[0][0] in "+-.0123456789":
                continued = False
            else:
                raise ValueError("this is no RINEX clock record")
        except (ValueError, OverflowError) as error:
            raise bad_line(number, line, error) from None
    if not found.index:
        raise ValueError("it holds no clock readings (AR or AS records).")
    if others:
        warnings.warn(f"{others} CR, DR or MS records are not clock readings.", stacklevel=2)
    return found.samples(reference=", ".join(dict.fromkeys(references)) or None)
