// Eq. 15. A thread owns one value; all arrays have the image's shape.
// With one pull, the second pair of arrays is not read.

extern "C" __global__ void __launch_bounds__(256)
surrogate(const float* __restrict__ image, const float* __restrict__ gradient, const float* __restrict__ curvature,
          const float* __restrict__ weight, const float* __restrict__ target, const float* __restrict__ other_weight,
          const float* __restrict__ other_target, int pulls, long long size, float* __restrict__ out) {
    const offset_t at = flat_thread();
    if (at >= size) return;
    const float value = image[at];
    float slope = gradient[at] + weight[at] * (value - target[at]), bend = curvature[at] + weight[at];
    if (pulls > 1) {
        slope += other_weight[at] * (value - other_target[at]);
        bend += other_weight[at];
    }
    out[at] = value - slope / bend;
}
