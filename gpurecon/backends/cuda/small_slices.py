"""Which images Algorithm I smooths in one launch. Memory is counted by this too, so it does without CuPy."""

_LONGEST_LINE = 1024  # as in l0_planes.cu
# Beyond these, cuFFT should be worth its launches.
_MOST_VALUES = 2**20
_MOST_CHANNELS = 16
_LARGEST_FACTOR = 67


def _is_quick(side: int) -> bool:
    rest = side
    for factor in range(2, _LARGEST_FACTOR + 1):
        while rest % factor == 0:
            rest //= factor
    return rest == 1 and side <= _LONGEST_LINE


def is_small_slice(shape: tuple[int, ...]) -> bool:
    rows, columns, slices, channels = shape
    small = slices == 1 and channels <= _MOST_CHANNELS and rows * columns * channels <= _MOST_VALUES
    return small and _is_quick(rows) and _is_quick(columns)
