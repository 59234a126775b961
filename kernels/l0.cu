// The element-wise parts of Algorithm I. cuFFT runs between them.
//
// l0_right_side: a thread owns one pixel in all channels, and a warp 32 pixels of a row.
// l0_solve: a thread owns one frequency in all channels.
// Images here are planes, (CHANNELS, rows, columns), as cuFFT batches them; spectra are
// (CHANNELS, rows, columns / 2 + 1). Boundaries are periodic.

// The gradients that Eq. 24's right side needs at one pixel: its own, and those right of and below it.
struct Stencil {
    float centre, across, down, next_across, next_down;
    float strength, right_strength, below_strength;

    __device__ Stencil(const float* __restrict__ u, offset_t above, offset_t row, offset_t below, int left, int x,
                       int right) {
        centre = u[row + x];
        across = centre - u[row + left], down = centre - u[above + x];
        next_across = u[row + right] - centre, next_down = u[below + x] - centre;
        const float right_down = u[row + right] - u[above + right], below_across = u[below + x] - u[below + left];
        strength = across * across + down * down;
        right_strength = next_across * next_across + right_down * right_down;
        below_strength = below_across * below_across + next_down * next_down;
    }
};

// Eq. 23, and the right side of Eq. 24 when that is solved for the change in u.
extern "C" __global__ void __launch_bounds__(256)
l0_right_side(const float* __restrict__ smooth, const float* __restrict__ target, int rows, int columns,
              float threshold, float tau, int joint, float* __restrict__ out) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    if (x >= columns || y >= rows) return;
    const int left = x ? x - 1 : columns - 1, right = x + 1 < columns ? x + 1 : 0;
    const offset_t plane = (offset_t)rows * columns, row = (offset_t)y * columns;
    const offset_t above = y ? row - columns : plane - columns, below = y + 1 < rows ? row + columns : 0;

    float here = 0.f, on_right = 0.f, underneath = 0.f;
    if (joint)
        for (int c = 0; c < CHANNELS; ++c) {
            const Stencil s(smooth + c * plane, above, row, below, left, x, right);
            here += s.strength / CHANNELS;
            on_right += s.right_strength / CHANNELS;
            underneath += s.below_strength / CHANNELS;
        }
    for (int c = 0; c < CHANNELS; ++c) {
        const Stencil s(smooth + c * plane, above, row, below, left, x, right);
        if (!joint) here = s.strength, on_right = s.right_strength, underneath = s.below_strength;
        const float divergence = (on_right <= threshold ? s.next_across : 0.f) +
                                 (underneath <= threshold ? s.next_down : 0.f) -
                                 (here <= threshold ? s.across + s.down : 0.f);
        out[c * plane + row + x] = target[c * plane + row + x] - s.centre + tau * divergence;
    }
}

// Divides the change by Eq. 24's denominator and adds it to u's own spectrum. The sum is also written over
// `change`, for the inverse transform, which destroys its input. `scale` is the 1/n that cuFFT leaves out.
extern "C" __global__ void __launch_bounds__(256)
l0_solve(float2* __restrict__ change, float2* __restrict__ spectrum, const float* __restrict__ eigenvalues,
         long long frequencies, float tau, float scale) {
    const offset_t at = flat_thread();
    if (at >= frequencies) return;
    const float gain = scale / (1.f + tau * eigenvalues[at]);
    for (int c = 0; c < CHANNELS; ++c) {
        const float2 step = change[c * frequencies + at], before = spectrum[c * frequencies + at];
        const float2 after = {before.x + gain * step.x, before.y + gain * step.y};
        spectrum[c * frequencies + at] = after;
        change[c * frequencies + at] = after;
    }
}
