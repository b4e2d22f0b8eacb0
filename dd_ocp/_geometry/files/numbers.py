"""Fast parsing of whitespace-separated numbers, of which text mesh files have millions."""

import numpy as np

from dd_ocp._base.compiled import kernel
from dd_ocp._base.parallel import Array

# NumPy parses a shorter text in less time than the kernel takes to load.
_MIN_KERNEL_BYTES = 1 << 22
# Floats represent integers up to 2^53 and these powers of ten exactly, so one division rounds their
# quotient correctly: Clinger, How to Read Floating Point Numbers Accurately (1990).
_MAX_EXACT_INTEGER, _POWERS = 1 << 53, np.array([float(10**k) for k in range(19)])
_BLANK, _TAB, _RETURN, _MINUS, _POINT, _ZERO = b" \t\r-.0"


def parse_numbers(text: bytes | memoryview) -> Array:
    """Parse ``text`` as ``np.fromstring(text, sep=" ")`` does, but several times faster."""
    if len(text) >= _MIN_KERNEL_BYTES:
        characters = np.frombuffer(text, dtype=np.uint8)
        values = np.empty(len(text) // 2 + 1)
        unparsed_text = np.empty(len(text) + 1, dtype=np.uint8)
        count, length = _parse_plain_decimals(characters, _POWERS, values, unparsed_text)
        values = values[:count]
        is_unparsed = np.isnan(values)
        fallback_values = np.fromstring(unparsed_text[:length].tobytes(), sep=" ")
        if np.count_nonzero(is_unparsed) == len(fallback_values):
            values[is_unparsed] = fallback_values
            return values
    return np.fromstring(bytes(text), sep=" ")


@kernel
def _parse_plain_decimals(
    text: Array, powers: Array, values: Array, unparsed_text: Array
) -> tuple[int, int]:
    """Parse short decimal tokens such as ``-1.25``.

    Args:
        text: The ASCII codes.
        powers: The powers of ten.
        values: Output: the value of each token, or NaN if it is not a short decimal.
        unparsed_text: Output: a copy of the tokens that are not short decimals.

    Returns:
        The number of values, and the used length of ``unparsed_text``.
    """
    count, length, position, end = 0, 0, 0, len(text)
    while position < end:
        start, mantissa, digits, point, is_plain = position, 0, 0, -1, True
        while position < end:
            character = text[np.uint64(position)]
            if _ZERO <= character < _ZERO + 10:
                mantissa, digits = 10 * mantissa + (character - _ZERO), digits + 1
            elif character == _BLANK or _TAB <= character <= _RETURN:
                break
            elif character == _POINT and point < 0:
                point = digits
            elif character != _MINUS or position > start:
                is_plain = False
            position += 1
        if position > start:
            if is_plain and 0 < digits < len(powers) and mantissa <= _MAX_EXACT_INTEGER:
                value = float(mantissa) if point < 0 else mantissa / powers[digits - point]
                values[count] = -value if text[start] == _MINUS else value
            else:
                values[count] = np.nan
                for k in range(start, position):
                    unparsed_text[length + k - start] = text[k]
                length += position - start + 1
                unparsed_text[length - 1] = _BLANK
            count += 1
        position += 1
    return count, length
