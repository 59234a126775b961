// Total-variation denoising by projected steps on the dual field. One module serves all shapes.
//
// A thread owns one value, a warp 32 adjacent values of an image row, and a block 256.
// image, threshold, smooth: (rows, columns, slices, channels). dual, spare: (down across [up], the same).
// guide: (axes, rows, columns, slices); it is read only if `guided`.

constexpr int THREADS = 256;

struct Field {
    const float *image, *threshold, *dual;
    offset_t line, size;
    int rows, pixel, channels, axes;
    float aspect;  // 0 for one slice, and for slices that are not coupled

    // The smoothed image that the dual field gives.
    __device__ float primal(int row, offset_t x) const {
        const offset_t at = row * line + x;
        const float *down = dual + at, *across = down + size, *up = across + size;
        float divergence = *down + *across;
        if (row > 0) divergence -= down[-line];
        if (x >= pixel) divergence -= across[-pixel];
        if (aspect > 0.f) divergence += aspect * (*up - ((int)(x % pixel) >= channels ? up[-channels] : 0.f));
        return image[at] + threshold[at] * divergence;
    }

    // A thread works out its neighbours' smoothed values too, which saves a pass over the image.
    __device__ void step(int row, offset_t x, float rate, const float* guide, float* stepped) const {
        const offset_t at = row * line + x;
        const int below = row + 1 < rows, right = x + pixel < line ? pixel : 0;
        const int above = aspect > 0.f && (int)(x % pixel) + channels < pixel ? channels : 0;
        const float value = primal(row, x);
        float beside = fmaxf(threshold[at + below * line], threshold[at + right]);
        if (above) beside = fmaxf(beside, threshold[at + above]);
        const float stride = rate / (threshold[at] + beside);
        float next[3] = {primal(row + below, x) - value, primal(row, x + right) - value,
                         above ? aspect * (primal(row, x + above) - value) : 0.f};
        float normal[3], along = 0.f, length = 1.f;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) {
            normal[axis] = guide && axis < axes ? guide[(axis * size + at) / channels] : 0.f;
            along += normal[axis] * next[axis];
            length += normal[axis] * normal[axis];
        }
        float squares = 0.f, across = 0.f;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) {
            next[axis] = (axis < axes ? dual[axis * size + at] : 0.f) + stride * (next[axis] - along / length * normal[axis]);
            squares += next[axis] * next[axis];
            across += normal[axis] * next[axis];
        }
        const float shrink = 1.f / sqrtf(fmaxf(squares + across * across, 1.f));
#pragma unroll
        for (int axis = 0; axis < 3; ++axis)
            if (axis < axes) stepped[axis * size + at] = next[axis] * shrink;
    }
};

// Of `steps` + 1 launches, the last gives the image. The steps go back and forth between `dual` and `spare`, and the result
// is left in `dual`.
extern "C" __global__ void __launch_bounds__(THREADS, 4)
tv_denoise(int turn, const float* image, const float* threshold, int rows, int columns, int slices, int channels,
           float aspect, float rate, int guided, const float* guide, int steps, float* dual, float* spare, float* smooth) {
    const offset_t line = (offset_t)columns * slices * channels, size = rows * line;
    const int across = divided_up(line, THREADS), axes = slices > 1 ? 3 : 2, row = blockIdx.x / across;
    const offset_t x = (offset_t)(blockIdx.x % across) * THREADS + threadIdx.x, at = row * line + x;
    if (x >= line) return;
    const Field field = {image, threshold, turn % 2 ? spare : dual, line, size, rows, slices * channels, channels, axes, aspect};
    if (turn < steps) return field.step(row, x, rate, guided ? guide : nullptr, turn % 2 ? dual : spare);
    smooth[at] = field.primal(row, x);
    if (turn % 2)
        for (int axis = 0; axis < axes; ++axis) dual[axis * size + at] = spare[axis * size + at];
}
